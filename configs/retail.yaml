# torchproxy run configs/retail.yaml --out out/retail
# A real shop's purchase log, with no table of offers. Products that the same people buy may be complements.
data: {purchases: "dataset:retail/purchases", panel: customer}
proxies: {texts: "dataset:retail/products", rank: 32}
substitutes: 10

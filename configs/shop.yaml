# torchproxy run configs/shop.yaml --out out/shop
# Simulated data. Tunes the encoder's top two layers as well as the head.
data: {choices: "dataset:shop/choices"}
proxies:
  texts: "dataset:shop/products"
  encoder: "sentence-transformers/all-MiniLM-L6-v2"
  rank: 2
  tuning: {depth: top, layers: 2}
model: {variables: [price]}
counterfactuals: [second_choice]
observed: {table: "dataset:shop/second_choices"}

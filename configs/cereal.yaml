# torchproxy run configs/cereal.yaml --out out/cereal
# Nevo's cereal data, with "mushy" as the proxy. Needs the 'cereal' extra.
data:
  shares: "dataset:cereal/shares"
  differentiation_instruments: {columns: [sugar], version: price}
proxies: {table: "dataset:cereal/products", id: product_ids, columns: [mushy]}
model:
  variables: [prices]
  attributes: ["1", sugar]
  random: ["1", prices, sugar]
  effects: [product]
counterfactuals:
  - second_choice
  - elasticities: {own: true}
  - equilibrium_prices: {merge: [1, 2], change: true}

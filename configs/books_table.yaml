# torchproxy run configs/books_table.yaml --out out/books-table
# Ready-made proxies, used as given: the authors' principal components of the reviews.
data: {choices: "dataset:books/choices", id: choice_id, product: product_id, choice: choice, outside_option: false}
proxies: {table: "dataset:books/user_reviews_ST_text", id: product_id, columns: [pc1, pc2]}
model: {variables: [price, position], random: []}
counterfactuals:
  - second_choice
  - diversion: {removed: [21, 23], to: [29]}
observed: {table: "dataset:books/second_choices"}

# torchproxy run configs/books.yaml --out out/books
# The whole job on the real books: reviews, MiniLM, fine-tuning on first choices, correction, hit rates.
data: {choices: "dataset:books/choices", id: choice_id, product: product_id, choice: choice, outside_option: false}
proxies:
  texts: "dataset:books/products"
  id: product_id
  columns: [user_review_1, user_review_2, user_review_3, user_review_4, user_review_5]
  encoder: "sentence-transformers/all-MiniLM-L6-v2"
  rank: 2
model: {variables: [price, position], random: []}
counterfactuals: [second_choice]
observed: {table: "dataset:books/second_choices"}

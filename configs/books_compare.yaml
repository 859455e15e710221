# torchproxy compare configs/books_compare.yaml --out out/books-compare
# Choose among ways to turn the books' reviews into proxies.
data: {choices: "dataset:books/choices"}
model: {variables: [price, position]}
observed: {table: "dataset:books/second_choices"}
compare:
  ranks: [1, 2]
  proxies:
    sentence transformer: {table: "dataset:books/user_reviews_ST_text"}
    cover images: {table: "dataset:books/resnet50_image"}
    word counts:
      texts: "dataset:books/products"
      columns: [user_review_1, user_review_2, user_review_3, user_review_4, user_review_5]
      bag_of_words: count

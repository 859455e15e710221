const box = document.getElementById("search");
const rows = [...document.querySelectorAll("#substitutes tbody tr")];
const most = Number(document.getElementById("substitutes").dataset.most);
const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const names = rows.map((row) => plain([...row.cells[0].childNodes].map((part) => part.textContent).join(" ")));
box.addEventListener("input", () => {
  const words = plain(box.value).split(/\s+/);
  let shown = 0;
  rows.forEach((row, at) => {
    row.hidden = shown >= most || !words.every((word) => names[at].includes(word));
    shown += !row.hidden;
  });
  document.getElementById("shown").textContent = shown.toLocaleString("en");
});

"use strict";

const body = document.querySelector("#scans tbody");
const headings = [...document.querySelectorAll("#scans th")];

function compare(first, second) {
  if ("value" in first.dataset) return first.dataset.value - second.dataset.value;
  return first.textContent.localeCompare(second.textContent, "en", { numeric: true });
}

headings.forEach((heading, column) => {
  heading.onclick = () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    for (const other of headings) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    body.append(...[...body.rows].sort((a, b) => sign * compare(a.cells[column], b.cells[column])));
  };
});

for (const picture of body.querySelectorAll("img")) {
  picture.onclick = () => picture.classList.toggle("zoomed");
}

// Sorts and filters the table of hits. Only one page of rows is shown at a time, which keeps typing quick.
const PAGE = 100;
const table = document.getElementById("hits");
const search = document.getElementById("hit-search");
const onlySignificant = document.getElementById("hit-significant");
const more = document.getElementById("hit-more");
const headings = [...table.tHead.rows[0].cells];
const rows = [...table.tBodies[0].rows].map((row) => ({
  row,
  names: (row.cells[0].textContent + " " + row.cells[1].textContent).toLowerCase(),
  keys: [...row.cells].map((cell) => ("key" in cell.dataset ? Number(cell.dataset.key) : cell.textContent)),
}));
let limit = PAGE;

function show() {
  const words = search.value.toLowerCase().split(/\s+/);
  const matching = rows.filter(
    ({ row, names }) => words.every((word) => names.includes(word)) && (!onlySignificant.checked || "hit" in row.dataset),
  );
  table.tBodies[0].replaceChildren(...matching.slice(0, limit).map(({ row }) => row));
  document.getElementById("hit-count").textContent = `${Math.min(limit, matching.length)} of ${matching.length} shown`;
  more.hidden = matching.length <= limit;
}

function sortBy(column) {
  const ascending = headings[column].ariaSort !== "ascending";
  headings.forEach((heading, k) => (heading.ariaSort = k !== column ? null : ascending ? "ascending" : "descending"));
  rows.sort(({ keys: left }, { keys: right }) => {
    const [a, b] = [left[column], right[column]];
    if (Number.isNaN(a) || Number.isNaN(b)) return Number.isNaN(a) - Number.isNaN(b);
    return (typeof a === "string" ? a.localeCompare(b) : a - b) * (ascending ? 1 : -1);
  });
  show();
}

headings.forEach((heading, column) => heading.addEventListener("click", () => sortBy(column)));
for (const control of [search, onlySignificant]) {
  control.addEventListener("input", () => {
    limit = PAGE;
    show();
  });
}
more.addEventListener("click", () => {
  limit += 5 * PAGE;
  show();
});
show();

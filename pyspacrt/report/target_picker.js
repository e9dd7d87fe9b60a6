// Shows one target's guides, knockdown and top genes. Names only ever go into textContent.
const { genes, columns, targets } = JSON.parse(document.getElementById("target-data").textContent);
const input = document.getElementById("target-name");
const view = document.getElementById("target-view");
const byName = new Map(targets.map((target) => [target[0], target]));

function element(tag, text, ...children) {
  const made = document.createElement(tag);
  made.textContent = text ?? "";
  made.append(...children);
  return made;
}

function section(title, headings, rows) {
  if (rows.length === 0) return [];
  const row = (cells, tag) => element("tr", "", ...cells.map((cell) => element(tag, cell)));
  return [element("h4", title), element("table", "", row(headings, "th"), ...rows.map((cells) => row(cells, "td")))];
}

function show() {
  const typed = input.value.trim();
  const target = byName.get(typed) ?? targets.find(([name]) => name.toLowerCase() === typed.toLowerCase());
  if (!target) return view.replaceChildren(element("p", "No target has that name."));
  const [name, facts, guides, top] = target;
  view.replaceChildren(
    ...section(name, columns.target, [facts]),
    ...section("Its guides", columns.guides, guides),
    ...section("Its top genes", columns.genes, top.map(([gene, ...cells]) => [genes[gene], ...cells])),
  );
}

document.getElementById("target-names").append(...targets.map(([name]) => new Option("", name)));
input.addEventListener("input", show);
input.addEventListener("focus", () => input.select());
input.value = targets[0][0];
show();

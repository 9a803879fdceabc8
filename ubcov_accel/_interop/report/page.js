"use strict";
// Sorts, filters and pages each table. Cells are set as text, so a name is never read as markup.

for (const box of document.querySelectorAll(".table")) {
  const { rows, pageRows } = JSON.parse(box.querySelector("script").textContent);
  const headers = [...box.querySelectorAll("th")];
  const titles = headers.map((header) => header.textContent.trim().toLowerCase());
  const isNumber = headers.map((header) => header.classList.contains("number"));
  const [input, output] = [box.querySelector("input"), box.querySelector("output")];
  const [previous, next] = box.querySelectorAll(".controls button");
  const collator = new Intl.Collator("en", { numeric: true });
  const number = (cell) => parseFloat(cell.replaceAll(",", "").replace("inf", "Infinity"));
  let [shown, first] = [rows, 0];

  // A term is a bound on a column, such as q_value<0.05, or a word to find among the names. A word
  // that is a whole cell somewhere must be a whole cell, so that community 1 is not also 10 to 19.
  function test(term) {
    const [, title, operator, value] = term.match(/^(.+?)(<=|>=|<|>|=)(.+)$/) ?? [];
    const j = titles.indexOf(title);
    if (j >= 0 && isNumber[j]) {
      const accepted = [-1, 0, 1].filter((sign) => operator.includes("<=>"[sign + 1]));
      return (row) => accepted.includes(Math.sign(number(row[j]) - number(value)));
    }
    if (j >= 0 && operator === "=") return (row) => row[j].toLowerCase() === value;
    const has = (match) => (row) => row.some((cell, j) => !isNumber[j] && match(cell.toLowerCase()));
    const whole = has((cell) => cell === term);
    return rows.some(whole) ? whole : has((cell) => cell.includes(term));
  }

  function filter() {
    const text = input.value.toLowerCase().replace(/\s*(<=|>=|<|>|=)\s*(?=[-.\d])/g, "$1");
    const tests = (text.match(/\S+/g) ?? []).map(test);
    shown = rows.filter((row) => tests.every((passes) => passes(row)));
    show(0);
  }

  function sort(j) {
    const direction = headers[j].ariaSort === "ascending" ? -1 : 1;
    headers.forEach((header) => (header.ariaSort = null));
    headers[j].ariaSort = direction > 0 ? "ascending" : "descending";
    const compare = isNumber[j] ? (x, y) => number(x) - number(y) || 0 : collator.compare;
    rows.sort((x, y) => !x[j] - !y[j] || direction * compare(x[j], y[j])); // empty cells go last
    filter();
  }

  function show(start) {
    first = start;
    const [body, page] = [box.querySelector("tbody"), shown.slice(first, first + pageRows)];
    body.replaceChildren();
    for (const row of page) {
      const line = body.insertRow();
      row.forEach((cell, j) => {
        Object.assign(line.insertCell(), { textContent: cell, className: headers[j].className });
      });
    }
    const [from, to, total] = [first + 1, first + page.length, shown.length].map((count) =>
      count.toLocaleString("en"),
    );
    output.value = page.length ? `${from}–${to} of ${total}` : "No row matches";
    previous.disabled = first === 0;
    next.disabled = first + pageRows >= shown.length;
  }

  headers.forEach((header, j) => header.addEventListener("click", () => sort(j)));
  input.addEventListener("input", filter);
  previous.addEventListener("click", () => show(first - pageRows));
  next.addEventListener("click", () => show(first + pageRows));
  box.querySelector(".controls").hidden = false;
  show(0);
}

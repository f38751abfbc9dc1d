// Tables: fitted to the room that they have, searched, copied and saved.
const SCREENFUL = 30; // rows of a table that are shown at first
const SHORT = 20; // characters of a text that is kept on one line
const LONGEST = 45; // the same for a row's name

function make(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

// For each column, the columns that are shown with it: itself, and any that names the units of its numbers.
function companions(rows) {
  const only = (column, selector) => rows.every((cells) => !cells[column].textContent || cells[column].matches(selector));
  const groups = [];
  let units = [];
  for (let column = rows[0].length - 1; column > 0; column--) {
    const isFilled = rows.some((cells) => cells[column].textContent);
    if (isFilled && only(column, ":has(> [data-unit]):not(:has([data-value]))")) {
      units = [column];
    } else if (!only(column, "[data-value]")) {
      units = [];
    }
    groups.unshift([...new Set([column, ...units])]);
  }
  return groups;
}

// Those groups in runs that each fit beside the first column. They are as even as their number allows.
function runsOf(groups, widthOf, room) {
  const within = (limit) => {
    const runs = [];
    for (const group of groups) {
      const longer = [...new Set([...(runs.at(-1) ?? []), ...group])].sort((a, b) => a - b);
      if (runs.length && widthOf(longer) <= limit) runs[runs.length - 1] = longer;
      else runs.push([0, ...group]);
    }
    return runs;
  };
  const fewest = within(room).length;
  let limit = room;
  while (limit > room / 2 && within(limit - 20).length === fewest) limit -= 20;
  return within(limit);
}

// A table that is too wide becomes several, each of which repeats its first column.
function inParts(table, room) {
  const [headings, ...rows] = [...table.rows].map((row) => [...row.cells]);
  const widths = headings.map((cell) => cell.offsetWidth);
  const isBlank = (cells) => cells.slice(1).every((cell) => !cell.textContent);
  const widthOf = (run) => run.reduce((sum, column) => sum + widths[column], 0);
  const parts = runsOf(companions(rows), widthOf, room).map((run, k) => {
    const part = make("table", {});
    const copied = (cells) => run.map((column) => cells[column].cloneNode(true));
    part.append(table.caption.cloneNode(true));
    if (k > 0) part.caption.append(", continued");
    part.createTHead().insertRow().append(...copied(headings));
    const body = part.createTBody();
    for (const cells of rows) {
      const own = copied(cells);
      if (k === 0 || !isBlank(own) || isBlank(cells)) body.appendChild(make("tr", {})).append(...own);
    }
    part.classList.toggle("squeezed", widthOf(run) > room);
    return part;
  });
  return parts.filter((part, k) => k === 0 || part.tBodies[0].rows.length);
}

// A number with all its digits, or a text that no spreadsheet will take for a formula.
function exported(cell, separator) {
  if (Number.isFinite(shownValue(cell))) return String(shownValue(cell));
  let text = cell.textContent.replace(/^\u2003/, "");
  const isNumber = cell.dataset.value !== undefined || /^-\d+$/.test(text);
  if (!isNumber && /^\s*[=+\-@]|^[\t\r]/.test(text)) text = `'${text}`;
  return text.includes(separator) || /["\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function asText(rows, separator) {
  const line = (row) => [...row.cells].map((cell) => exported(cell, separator)).join(separator);
  return rows.map((row) => `${line(row)}\r\n`).join("");
}

// The clipboard's own interface is not offered to a page that is served without encryption.
function copyText(text) {
  const fill = (event) => {
    event.clipboardData.setData("text/plain", text);
    event.preventDefault();
  };
  document.addEventListener("copy", fill);
  const copied = document.execCommand("copy");
  document.removeEventListener("copy", fill);
  return copied;
}

function saveText(text, name) {
  const mark = /[^\0-\x7f]/.test(text) ? "\ufeff" : ""; // without it, spreadsheets garble all but ASCII
  const href = URL.createObjectURL(new Blob([mark, text], { type: "text/csv" }));
  make("a", { href, download: `${name.replace(/[^\p{L}\p{N} _-]+/gu, " ").trim().slice(0, 80)}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

// Gives a table its buttons, and returns what fits it to its room.
function addTools(frame) {
  const whole = frame.querySelector("table");
  const rows = [...whole.tBodies[0].rows];
  for (const cell of whole.querySelectorAll("td:not([data-value])")) {
    if (cell.textContent.length > (cell.cellIndex === 0 ? LONGEST : SHORT)) cell.className = "long";
  }
  const holder = make("div", {});
  const search = make("input", { type: "search", placeholder: "Find rows", ariaLabel: "Find rows" });
  const more = make("button", {});
  const copy = make("button", { textContent: "Copy", title: "Copy the whole table, with all its digits" });
  const save = make("button", { textContent: "Save CSV", title: "Save the whole table, with all its digits" });
  let most = rows.length > 2 * SCREENFUL ? SCREENFUL : rows.length;
  let system = null;
  const refresh = () => {
    if (system !== document.body.dataset.chosen) [whole, ...rows].forEach(convert);
    system = document.body.dataset.chosen;
    const printing = document.body.classList.contains("printing");
    const wanted = printing ? "" : search.value.toLowerCase();
    const found = wanted ? rows.filter((row) => row.textContent.toLowerCase().includes(wanted)) : rows;
    const room = frame.closest("section, #panel").clientWidth;
    whole.tBodies[0].replaceChildren();
    for (const row of printing ? found : found.slice(0, most)) whole.tBodies[0].append(row);
    holder.replaceChildren(whole);
    whole.classList.toggle("squeezed", whole.rows[0].cells.length < 2);
    if (whole.offsetWidth > room && found.length && whole.rows[0].cells.length > 1) holder.replaceChildren(...inParts(whole, room - 1));
    more.hidden = found.length <= most;
    more.textContent = `${most} of ${found.length} rows: show more`;
  };
  search.oninput = refresh;
  more.onclick = () => {
    most *= 5;
    refresh();
  };
  copy.onclick = () => {
    copy.textContent = copyText(asText([whole.rows[0], ...rows], "\t")) ? "Copied" : "Could not copy";
    setTimeout(() => (copy.textContent = "Copy"), 2000);
  };
  save.onclick = () => saveText(asText([whole.rows[0], ...rows], ","), whole.caption.textContent);
  const tools = make("div", { className: "tools" });
  tools.append(copy, save, ...(most < rows.length ? [search, more] : []));
  whole.replaceWith(holder);
  frame.append(tools);
  return refresh;
}

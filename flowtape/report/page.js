"use strict";
const SCREENFUL = 40; // rows of a table that are shown at first
const LARGEST = 1.35; // times its own size, to which a flow diagram may grow
const dialog = document.querySelector("dialog");
const panel = document.getElementById("panel");
const back = document.getElementById("back");
const trail = []; // the open panels, the outermost first
const fitters = new WeakMap(); // for a picture or a table, what fits it to the room that it has

function make(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

// Graphviz makes room for Helvetica. Where the browser has only a wider font, its text must shrink.
const narrowing = (() => {
  const pen = make("canvas", {}).getContext("2d");
  pen.font = '100px Helvetica, Arial, "Liberation Sans", Arimo, sans-serif';
  return Math.min(1, 556.2 / pen.measureText("0123456789").width);
})();

function addZoom(frame) {
  const svg = frame.querySelector("svg");
  const byGraphviz = frame.classList.contains("graphviz");
  const largest = svg.viewBox.baseVal.width * (byGraphviz ? 4 / 3 : LARGEST); // Graphviz counts in points
  let zoom = 1;
  const resize = (factor) => {
    zoom = factor;
    frame.classList.toggle("zoomed", zoom > 1);
    svg.style.width = `${zoom * Math.min(largest, frame.offsetWidth - 2)}px`;
  };
  const tools = make("div", { className: "zoom" });
  tools.append(
    make("button", { textContent: "Zoom in", onclick: () => resize(zoom * 1.5) }),
    make("button", { textContent: "Zoom out", onclick: () => resize(zoom / 1.5) }),
    make("button", { textContent: "Fit", onclick: () => resize(1) }),
  );
  frame.before(tools);
  for (const text of byGraphviz && narrowing < 0.99 ? svg.querySelectorAll("text") : []) {
    text.style.fontSize = `${text.getAttribute("font-size") * narrowing}px`;
  }
  return () => resize(zoom);
}

// A table that is too wide becomes several, each of which repeats its first column.
function inParts(table, room) {
  const widths = [...table.rows[0].cells].map((cell) => cell.offsetWidth);
  const within = (limit) => {
    const runs = [];
    let used = Infinity;
    for (let column = 1; column < widths.length; used += widths[column++]) {
      if (used + widths[column] > limit) {
        runs.push([0]);
        used = widths[0];
      }
      runs.at(-1).push(column);
    }
    return runs;
  };
  let limit = room; // the parts are made as even as their number allows
  while (limit > room / 2 && within(limit - 20).length === within(room).length) limit -= 20;
  const runs = within(limit);
  const isBlank = (row) => [...row.cells].slice(1).every((cell) => !cell.textContent);
  const parts = runs.map((run, k) => {
    const part = table.cloneNode(true);
    for (const row of [...part.rows]) {
      const heading = isBlank(row);
      row.replaceChildren(...run.map((column) => row.cells[column]));
      if (k > 0 && isBlank(row) && !heading && row.parentNode !== part.tHead) row.remove();
    }
    part.classList.toggle("squeezed", run.reduce((sum, column) => sum + widths[column], 0) > room);
    if (k > 0) part.caption.textContent += ", continued";
    return part;
  });
  return parts.filter((part, k) => k === 0 || part.tBodies[0].rows.length);
}

function addSearch(frame) {
  const whole = frame.querySelector("table");
  const rows = [...whole.tBodies[0].rows];
  const holder = make("div", {});
  const search = make("input", { type: "search", placeholder: "Find rows", ariaLabel: "Find rows" });
  const more = make("button", {});
  let most = rows.length > 2 * SCREENFUL ? SCREENFUL : rows.length;
  const refresh = () => {
    const wanted = search.value.toLowerCase();
    const found = wanted ? rows.filter((row) => row.textContent.toLowerCase().includes(wanted)) : rows;
    const room = frame.closest("section, #panel").clientWidth;
    whole.tBodies[0].replaceChildren(...found.slice(0, most));
    holder.replaceChildren(whole);
    whole.classList.toggle("squeezed", whole.rows[0].cells.length < 2);
    if (whole.offsetWidth > room) holder.replaceChildren(...inParts(whole, room - 1));
    more.hidden = found.length <= most;
    more.textContent = `${most} of ${found.length} rows: show more`;
  };
  search.oninput = refresh;
  more.onclick = () => {
    most *= 5;
    refresh();
  };
  whole.replaceWith(holder, ...(most < rows.length ? [search, more] : []));
  return refresh;
}

// What is hidden has no size, so this runs again whenever something comes into view.
function fit(root) {
  for (const frame of root.querySelectorAll(".picture, .table")) {
    if (!frame.offsetParent) continue;
    if (!fitters.has(frame)) fitters.set(frame, (frame.matches(".table") ? addSearch : addZoom)(frame));
    fitters.get(frame)();
  }
}

function filled(target, key) {
  target.replaceChildren(document.getElementById(key).content.cloneNode(true));
  for (const slot of target.querySelectorAll("[data-shows]")) filled(slot, slot.dataset.shows);
}

function showPanel() {
  filled(panel, trail.at(-1));
  back.hidden = trail.length < 2;
  if (!dialog.open) dialog.showModal();
  dialog.scrollTop = 0;
  fit(panel);
}

function openPanel(event) {
  const opener = event.target.closest("[data-opens]");
  if (!opener) return;
  event.preventDefault();
  if (!dialog.open) trail.length = 0;
  trail.push(opener.dataset.opens);
  showPanel();
}

function applyChoices() {
  for (const box of document.querySelectorAll(".switch input")) document.body.classList.toggle(box.name, box.checked);
  document.body.dataset.chosen = document.querySelector("nav select")?.value ?? "SI";
  fit(document);
}

document.addEventListener("click", openPanel);
document.addEventListener("keydown", (event) => ["Enter", " "].includes(event.key) && openPanel(event));
document.addEventListener("change", (event) => event.target.matches(".switch input, select") && applyChoices());
window.addEventListener("resize", () => fit(document));
back.onclick = () => {
  trail.pop();
  showPanel();
};
applyChoices();

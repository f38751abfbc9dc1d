"use strict";
const SCREENFUL = 25; // rows of a table that are shown at first
const dialog = document.querySelector("dialog");
const panel = document.getElementById("panel");
const back = document.getElementById("back");
const trail = []; // the open panels, the outermost first

function make(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

function addZoom(frame) {
  const svg = frame.querySelector("svg");
  const { width, height } = svg.viewBox.baseVal;
  const natural = (width * 4) / 3; // points to pixels
  let shown;
  const resize = (pixels) => {
    svg.style.width = `${(shown = pixels)}px`;
  };
  const tallest = parseFloat(getComputedStyle(frame).maxHeight) - 4;
  const whole = () => Math.min(natural, frame.clientWidth, (tallest * width) / height);
  const tools = make("div", { className: "zoom" });
  tools.append(
    make("button", { textContent: "Zoom in", onclick: () => resize(shown * 1.4) }),
    make("button", { textContent: "Zoom out", onclick: () => resize(shown / 1.4) }),
    make("button", { textContent: "Fit", onclick: () => resize(whole()) }),
  );
  frame.before(tools);
  resize(Math.max(whole(), 0.75 * natural)); // any smaller and the text cannot be read
  frame.scrollLeft = (frame.scrollWidth - frame.clientWidth) / 2;
}

function addSearch(table) {
  const rows = [...table.tBodies[0].rows];
  if (rows.length <= SCREENFUL) return;
  const search = make("input", { type: "search", placeholder: "Find rows", ariaLabel: "Find rows" });
  const more = make("button", {});
  let most = SCREENFUL;
  const refresh = () => {
    const wanted = search.value.toLowerCase();
    const found = rows.filter((row) => row.textContent.toLowerCase().includes(wanted));
    table.tBodies[0].replaceChildren(...found.slice(0, most));
    more.hidden = found.length <= most;
    more.textContent = `${most} of ${found.length} rows: show more`;
  };
  search.oninput = refresh;
  more.onclick = () => {
    most *= 5;
    refresh();
  };
  table.after(search, more);
  refresh();
}

function enliven(root) {
  root.querySelectorAll("table").forEach(addSearch);
  root.querySelectorAll(".picture").forEach(addZoom);
}

function showPanel() {
  panel.replaceChildren(document.getElementById(trail.at(-1)).content.cloneNode(true));
  back.hidden = trail.length < 2;
  if (!dialog.open) dialog.showModal();
  enliven(panel);
}

function openBlock(event) {
  const block = event.target.closest("[data-opens]");
  if (!block) return;
  event.preventDefault();
  if (!dialog.open) trail.length = 0;
  trail.push(block.dataset.opens);
  showPanel();
}

document.addEventListener("click", openBlock);
document.addEventListener("keydown", (event) => ["Enter", " "].includes(event.key) && openBlock(event));
back.onclick = () => {
  trail.pop();
  showPanel();
};
enliven(document);

// Pictures, panels, the reader's choices, and printing.
const LARGEST = 1.35; // times its own size, to which a flow diagram may grow
const SMALLEST = 0.8; // times its own size, below which its streams are hard to read and to hit
const dialog = document.querySelector("dialog");
const panel = document.getElementById("panel");
const heading = dialog.querySelector("h3");
const back = document.getElementById("back");
const switches = [...document.querySelectorAll(".switch input")];
const trail = []; // the open panels, the outermost first
const fitters = new WeakMap(); // for a picture or a table, what fits it to the room that it has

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
  const fitted = () => Math.min(largest, frame.offsetWidth - 2);
  let zoom = null; // until the reader chooses one
  const width = () => (zoom ? zoom * fitted() : Math.max(fitted(), byGraphviz ? 0 : (largest / LARGEST) * SMALLEST));
  const draw = () => {
    frame.classList.toggle("zoomed", zoom > 1);
    svg.style.width = `${width()}px`;
  };
  // What is in the middle of the frame stays there.
  const resize = (factor) => {
    const across = (frame.scrollLeft + frame.clientWidth / 2) / frame.scrollWidth;
    const down = (frame.scrollTop + frame.clientHeight / 2) / frame.scrollHeight;
    zoom = factor;
    draw();
    frame.scrollTo(across * frame.scrollWidth - frame.clientWidth / 2, down * frame.scrollHeight - frame.clientHeight / 2);
  };
  const tools = make("div", { className: "zoom" });
  tools.append(
    make("button", { textContent: "Zoom in", onclick: () => resize((width() / fitted()) * 1.5) }),
    make("button", { textContent: "Zoom out", onclick: () => resize(width() / fitted() / 1.5) }),
    make("button", { textContent: "Fit", onclick: () => resize(1) }),
  );
  frame.before(tools);
  for (const text of byGraphviz && narrowing < 0.99 ? svg.querySelectorAll("text") : []) {
    text.style.fontSize = `${text.getAttribute("font-size") * narrowing}px`;
  }
  return draw;
}

// What is hidden has no size, so this runs again whenever something comes into view.
function fit(root) {
  for (const frame of root.querySelectorAll(".picture, .table")) {
    if (!frame.offsetParent) continue;
    if (!fitters.has(frame)) fitters.set(frame, (frame.matches(".table") ? addTools : addZoom)(frame));
    fitters.get(frame)();
  }
}

function filled(target, key) {
  target.replaceChildren(document.getElementById(key).content.cloneNode(true));
  for (const slot of target.querySelectorAll("[data-shows]")) filled(slot, slot.dataset.shows);
}

function showPanel() {
  filled(panel, trail.at(-1));
  convert(panel);
  heading.textContent = panel.querySelector("h3").textContent;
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
  for (const box of switches) document.body.classList.toggle(box.name, box.checked);
  if (unitsBox && document.body.dataset.chosen !== unitsBox.value) {
    document.body.dataset.chosen = unitsBox.value;
    convert(document);
  }
  fit(document);
  document.dispatchEvent(new Event("choices"));
}

// The choices are kept with the page's place in the history, so that Back and Reload show the same view.
function keepChoices() {
  history.replaceState({ units: unitsBox?.value, ticked: switches.map((box) => box.checked) }, "");
}

function restoreChoices() {
  const kept = history.state;
  if (unitsBox?.querySelector(`[value="${kept?.units}"]`)) unitsBox.value = kept.units;
  switches.forEach((box, k) => (box.checked = kept?.ticked?.[k] ?? box.checked));
  applyChoices();
}

// The page takes the width of the paper beforehand, so that each table can be laid out for it, with every row.
function layOut(printing) {
  document.body.classList.toggle("printing", printing);
  fit(document);
}

function closeOnBackdrop(event) {
  const { left, right, top, bottom } = dialog.getBoundingClientRect();
  const inside = event.clientX >= left && event.clientX <= right && event.clientY >= top && event.clientY <= bottom;
  if (event.target === dialog && !inside) dialog.close();
}

document.addEventListener("click", openPanel);
document.addEventListener("keydown", (event) => ["Enter", " "].includes(event.key) && openPanel(event));
document.addEventListener("change", (event) => {
  if (event.target !== unitsBox && !switches.includes(event.target)) return;
  applyChoices();
  keepChoices();
});
dialog.addEventListener("click", closeOnBackdrop);
window.addEventListener("resize", () => fit(document));
window.addEventListener("hashchange", keepChoices);
window.addEventListener("pageshow", restoreChoices);
window.addEventListener("beforeprint", () => layOut(true));
window.addEventListener("afterprint", () => layOut(false));
back.onclick = () => {
  trail.pop();
  showPanel();
};
restoreChoices();
document.body.classList.remove("loading");

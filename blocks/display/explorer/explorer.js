// The element <computation-graph>: its controls, and what the mouse and the keyboard do.

const PAPER_WIDTH = 860; // pixels, which a page shrinks to the size of small print
const ZOOM_STEP = 1.4;
let loading = null;

function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")));
}

async function loaded() {
  const [outline, numbers] = JSON.parse(document.getElementById("computation-data").textContent).map(unpacked);
  const data = await outline.json();
  data.numbers = new Float64Array(await numbers.arrayBuffer());
  for (const followed of data.followed) followed.unit = data.units?.[followed.unit];
  data.plant = plantOf(data);
  return data;
}

class ComputationGraph extends HTMLElement {
  connectedCallback() {
    loading ??= loaded();
    this.ready ??= loading.then((data) => this.start(data));
  }

  start(data) {
    Object.assign(this, { data, scope: data.plant, selected: null });
    const part = (name, tag = "div") => (this[name] = built(tag, { className: `cg-${name}` }));
    const side = built("div", { className: "cg-side" }, part("summary"), part("details"));
    const main = built("div", { className: "cg-main" }, part("notes"), part("frame"), part("paper"), this.legend());
    this.replaceChildren(this.toolbar(part("trail")), built("div", { className: "cg-columns" }, main, side));
    this.details.ariaLive = "polite";
    this.listen();
    this.choice.value = this.getAttribute("follow") ?? "";
    const first = data.plant.byName.get(this.getAttribute("at"));
    if (first) [this.scope, this.selected] = first.opens ? [first, null] : [first.parent, first];
    this.outermost = this.scope;
    this.render();
    new ResizeObserver(() => requestAnimationFrame(() => this.resized())).observe(this);
    new MutationObserver(() => this.render()).observe(document.body, { attributeFilter: ["data-chosen"] });
  }

  get followed() {
    return this.data.followed.find((each) => each.name === this.choice.value) ?? null;
  }

  toolbar(trail) {
    const { data } = this;
    const offered = [...data.followed, ...data.refusals.map(([name]) => ({ name, title: name }))];
    const options = offered.map(({ name, title }) => built("option", { value: name }, title));
    this.choice = built(
      "select",
      { onchange: () => this.render() },
      built("option", { value: "" }, "no derivative"),
      ...options,
    );
    const search = built("input", {
      type: "search",
      placeholder: "Find a block",
      ariaLabel: "Find a block, a unit or a decision",
    });
    search.oninput = () => search.setCustomValidity("");
    search.onkeydown = (event) => event.key === "Enter" && this.find(search, event);
    const button = (text, ariaLabel, onclick) =>
      built("button", { type: "button", ariaLabel, title: ariaLabel, onclick }, text);
    const zoom = built(
      "span",
      { className: "cg-zoom" },
      button("+", "Zoom in", () => this.zoomBy(ZOOM_STEP)),
      button("−", "Zoom out", () => this.zoomBy(1 / ZOOM_STEP)),
      button("Fit", "Fit", () => this.picture.fit()),
    );
    const tools = built(
      "div",
      { className: "cg-tools" },
      offered.length && built("label", {}, "Follow ", this.choice),
      search,
      zoom,
    );
    return built("div", { className: "cg-top" }, trail, tools);
  }

  legend() {
    const { solved, priced, notes, units } = this.data;
    const figures = [
      solved && "= value.",
      priced && "∂ adjoint, or shadow price: what one more unit there adds to the criterion.",
      ...notes,
    ];
    const keys =
      "A box with + opens. Keys: Tab and the arrows move, Enter opens, Escape goes back. Ctrl and the wheel zoom.";
    const arrows = priced
      ? "When a derivative is followed, blue arrows add to it and red ones take away; all that enters a box leaves it again."
      : "";
    return built(
      "div",
      {},
      remark(
        [
          ...figures,
          units && solved && "A number without a unit is shown as computed.",
          "Dashed arrows are recycles.",
          arrows,
        ]
          .filter(Boolean)
          .join(" "),
      ),
      remark(keys, "cg-note cg-keys"),
    );
  }

  find(search, event) {
    event.preventDefault();
    const wanted = search.value.trim().toLowerCase();
    const { byName } = this.data.plant;
    const found =
      byName.get(search.value.trim()) ?? [...byName.values()].find((item) => item.name.toLowerCase().includes(wanted));
    search.setCustomValidity(found ? "" : "Nothing has such a name.");
    if (found) this.goTo(found);
    else search.reportValidity();
  }

  render() {
    const { data, scope, followed } = this;
    this.level = levelInside(data, scope);
    this.room = this.frame.clientWidth;
    const steps = scope.trail.map((item) =>
      item === scope ? built("b", {}, item.name) : linkTo(item.name, () => this.leaveFor(item)),
    );
    this.trail.replaceChildren(...steps.flatMap((step, k) => (k ? [" › ", step] : [step])));
    if (!this.room || !scope.children.length) return; // it is hidden, or there is nothing to draw
    this.drawPicture();
    const notes = levelNotes(data, this.level, this.picture.isFollowed, followed);
    this.notes.replaceChildren(...notes, ...(this.level.isIntegrated && this.level.trace ? [this.timeSlider()] : []));
    const refusal = data.refusals.find(([name]) => name === this.choice.value);
    let summary = scope === data.plant ? gradientOf(data, (name) => this.follow(name)) : [];
    if (followed) summary = pathsOf(data, followed, (path) => this.stressPath(path));
    if (refusal) summary = [remark(refusal[1], "cg-warning")];
    this.summary.replaceChildren(...summary.filter(Boolean));
    this.summary.classList.toggle("cg-leading", scope === data.plant && this.choice.value !== "");
    this.select(this.selected);
  }

  drawPicture() {
    this.picture = new LevelPicture(this.scope, this.level, this.followed, this.room);
    const origin = this.data.plant.boxes[this.followed?.box];
    for (const { item, element } of this.picture.nodes) element.classList.toggle("cg-origin", item.holds(origin));
    this.frame.replaceChildren(this.picture.svg);
  }

  timeSlider() {
    const { level } = this;
    const time = built("b", {});
    const slider = built("input", { type: "range", min: 0, max: level.points.length - 1, ariaLabel: "Time" });
    const show = () => (time.textContent = slider.ariaValueText = `t = ${digits(level.points[level.point].time, 6)}`);
    slider.value = level.point;
    slider.oninput = () => {
      level.moveTo(Number(slider.value));
      show();
      this.drawPicture();
      this.select(this.selected);
    };
    show();
    return built("p", { className: "cg-time" }, slider, time);
  }

  resized() {
    if (this.frame.clientWidth && this.frame.clientWidth !== this.room) this.render();
    if (window.frameElement) window.frameElement.style.height = `${document.body.offsetHeight + 4}px`;
  }

  select(item) {
    this.selected = item;
    for (const node of this.picture.nodes) node.element.classList.toggle("cg-selected", node.item === item);
    const parts = detailsOf(this.data, item ?? this.scope, this.followed, (other) => this.goTo(other));
    const close =
      item &&
      built(
        "button",
        { type: "button", className: "cg-close", ariaLabel: "Deselect", onclick: () => this.select(null) },
        "×",
      );
    this.details.replaceChildren(...[close, ...parts].filter(Boolean));
    this.details.classList.toggle("cg-pinned", item !== null);
  }

  // Show the inside of one item, with the keyboard on another.
  visit(scope, selected, focused) {
    Object.assign(this, { scope, selected });
    this.render();
    const node = this.picture.nodes.find((each) => each.item === focused);
    (node ?? this.picture.nodes.find((each) => !each.isOutside)).element.focus({ preventScroll: true });
    (node?.element ?? this.trail).scrollIntoView({ block: "nearest" });
  }

  goTo(item) {
    this.visit(item.parent, item, item);
  }

  leaveFor(outer) {
    this.visit(outer, null, outer.childWith(this.scope));
  }

  follow(name) {
    this.choice.value = name;
    this.render();
    this.choice.focus({ preventScroll: true });
  }

  activate(node) {
    const own = this.data.followed.filter((each) => this.data.boxes[each.box] === node.item.box);
    if (own.length === 1) this.choice.value = own[0].name;
    if (node.isOutside || own.length === 1) this.goTo(node.item);
    else if (node.item.opens) this.visit(node.item, null, null);
    else this.select(node.item);
  }

  stressPath(path) {
    if (this.scope !== this.data.plant) this.visit(this.data.plant, null, null);
    const items = path.through.map((name) => this.scope.standIn(this.data.plant.byName.get(name)));
    const isOn = (node) => items.includes(node.item);
    for (const node of this.picture.nodes) node.element.classList.toggle("cg-selected", isOn(node));
    this.picture.stress((arrow) => isOn(arrow.from) && items[items.indexOf(arrow.from.item) + 1] === arrow.to.item);
  }

  // About the middle of what the window shows of the picture.
  zoomBy(factor) {
    const { left, right, top, bottom } = this.frame.getBoundingClientRect();
    this.picture.zoomBy(factor, (left + right) / 2, (Math.max(top, 0) + Math.min(bottom, window.innerHeight)) / 2);
  }

  pressed(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input, select")) return;
    const node = this.picture.nodeAt(event.target);
    if (node && ["Enter", " "].includes(event.key)) this.activate(node);
    else if (node && event.key.startsWith("Arrow")) this.picture.neighbour(node, event.key)?.element.focus();
    else if (
      ["Escape", "Backspace"].includes(event.key) &&
      this.scope.parent &&
      !(this.scope === this.outermost && this.closest("dialog"))
    ) {
      this.leaveFor(this.scope.parent);
    } else if (["+", "=", "-"].includes(event.key)) this.zoomBy(event.key === "-" ? 1 / ZOOM_STEP : ZOOM_STEP);
    else if (event.key === "0") this.picture.fit();
    else return;
    event.preventDefault();
  }

  listen() {
    const { frame } = this;
    let drag = null;
    const pointAt = (event) => {
      const node = this.picture.nodeAt(event.target);
      this.picture.stress(node && ((arrow) => arrow.from === node || arrow.to === node));
      return node;
    };
    this.onkeydown = (event) => this.pressed(event);
    frame.onpointerover = pointAt;
    frame.onpointerleave = () => this.picture.stress(null);
    frame.addEventListener("focusin", (event) => {
      const node = this.picture.nodeAt(event.target);
      if (node && event.target.matches(":focus-visible")) this.picture.reveal(pointAt(event));
    });
    frame.onpointerdown = (event) => (drag = { x: event.clientX, y: event.clientY, moved: false });
    frame.onpointermove = (event) => {
      if (!drag || !event.buttons) return;
      const [dx, dy] = [event.clientX - drag.x, event.clientY - drag.y];
      if (!drag.moved && Math.hypot(dx, dy) < 5) return;
      this.picture.dragBy(dx, this.picture.view.zoom > this.picture.scale ? dy : 0);
      drag = { x: event.clientX, y: event.clientY, moved: true };
    };
    frame.onclick = (event) => {
      const node = this.picture.nodeAt(event.target);
      if (!drag?.moved) node ? this.activate(node) : this.select(null);
      drag = null;
    };
    const wheeled = (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // the wheel alone scrolls the page
      event.preventDefault();
      this.picture.zoomBy(ZOOM_STEP ** Math.max(-1, Math.min(1, -event.deltaY / 50)), event.clientX, event.clientY);
    };
    frame.addEventListener("wheel", wheeled, { passive: false });
  }

  // The level that is open, laid out for paper; or nothing again.
  setPaper(isPrinting) {
    const picture =
      isPrinting && this.scope?.children.length && new LevelPicture(this.scope, this.level, this.followed, PAPER_WIDTH);
    this.paper?.replaceChildren(...(picture ? picture.strips() : []));
  }
}

customElements.define("computation-graph", ComputationGraph);
for (const name of ["beforeprint", "afterprint"]) {
  window.addEventListener(name, () => {
    for (const graph of document.querySelectorAll("computation-graph")) graph.setPaper(name === "beforeprint");
  });
}

// One level of the graph as SVG: boxes with their figures, arrows, and a view that can be moved and zoomed.

const FAMILY = 'Helvetica, Arial, "Liberation Sans", Arimo, sans-serif';
const FONTS = {
  title: `bold 14px ${FAMILY}`,
  code: `13px ${FAMILY}`,
  subtitle: `12px ${FAMILY}`,
  figure: `12px ${FAMILY}`,
};
const LINE_HEIGHT = 16;
const PADDING = 8;
const OPENER = 14; // the room for the sign on a box that opens
const LEAST_SCALE = 0.9; // a picture that is wider than that allows is dragged sideways
const NEGLIGIBLE = 1e-10; // beside the most that an arrow carries
const pen = document.createElement("canvas").getContext("2d");

function drawn(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function digits(value, count = 4) {
  if (Number.isNaN(value)) return "–";
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "-∞";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e7))
    return Number(value.toPrecision(count)).toExponential().replace("e+", "e");
  const nines = size > 0.999 && size < 1 - 1e-9 ? 1 - Math.floor(Math.log10(1 - size)) : 0; // a purity is not 1
  return String(Number(value.toPrecision(Math.max(count, nines, Math.ceil(Math.log10(size))))));
}

// A "value" or an "adjoint" in the units that the page shows, as its digits and the name of its unit.
function measured(number, unit, role, count) {
  const [label, size, atZero] = unit?.[document.body.dataset.chosen ?? "declared"][role] ?? ["", 1, 0];
  return [digits(number / size + atZero, count), label];
}

function textWidth(text, font) {
  pen.font = FONTS[font];
  return pen.measureText(text).width;
}

// At most so many lines, broken at spaces where there are any.
function wrapped(text, font, room, most) {
  const lines = [];
  let rest = [...text.slice(0, 400)];
  while (rest.length && lines.length < most) {
    let count = Math.min(rest.length, Math.ceil(room / 3));
    while (count > 1 && textWidth(rest.slice(0, count).join(""), font) > room) count--;
    const space = rest.lastIndexOf(" ", count);
    if (count < rest.length && lines.length === most - 1) return [...lines, `${rest.slice(0, count - 2).join("")}…`];
    if (count < rest.length && space > count / 3) count = space + 1;
    lines.push(rest.slice(0, count).join("").trim());
    rest = rest.slice(count);
  }
  return lines;
}

// As many of the first entries as fit, and as share a unit.
function figureText(lead, quantity, role, room) {
  const known = quantity.entries.slice(0, SHOWN_ENTRIES).filter((entry) => entry[role] !== undefined);
  const parts = known.map((entry) => measured(entry[role], entry.unit, role));
  const other = parts.findIndex((part) => part[1] !== parts[0][1]);
  for (let count = other < 0 ? parts.length : other; count > 0; count--) {
    const numbers = parts
      .slice(0, count)
      .map((part) => part[0])
      .join(", ");
    const text = `${lead} ${numbers}${count < quantity.size ? ", …" : ""} ${parts[0][1]}`.trim();
    if (count === 1 || textWidth(text, "figure") <= room) return text;
  }
  return "";
}

function figureLines(item, room) {
  const quantities = item.shown();
  const most = item.kind === "group" ? 5 : 2;
  const isNamed = ["block", "unit", "group"].includes(item.kind);
  const lines = quantities.slice(0, most).flatMap((quantity) => {
    const value = figureText(isNamed ? `${quantity.name} =` : "=", quantity, "value", room);
    const adjoint = figureText("∂", quantity, "adjoint", room);
    const both = `${value}   ${adjoint}`.trim();
    if (!both) return quantity.size > 1 && !isNamed ? [`${quantity.size.toLocaleString("en")} entries`] : [];
    return textWidth(both, "figure") <= room
      ? [both]
      : [value, adjoint].flatMap((text) => wrapped(text, "figure", room, 2));
  });
  return lines.length && quantities.length > most ? [...lines, `and ${quantities.length - most} more`] : lines;
}

function sizedNode(item, isOutside, widest) {
  const room = widest - 2 * PADDING;
  const font = item.isCode ? "code" : "title";
  const opener = item.opens && !isOutside ? OPENER : 0;
  const hasFigures = !isOutside || !["block", "unit", "group"].includes(item.kind);
  const lines = [
    ...wrapped(
      isOutside && item.box && !item.isCode ? item.name : item.title,
      font,
      room - opener,
      isOutside ? 2 : 4,
    ).map((text) => [text, font, opener]),
    ...wrapped(item.subtitle, "subtitle", room, 2).map((text) => [text, "subtitle", 0]),
    ...(hasFigures ? figureLines(item, room) : []).map((text) => [text, "figure", 0]),
  ];
  const width = Math.max(28, ...lines.map(([text, own, more]) => textWidth(text, own) + more)) + 2 * PADDING;
  return { item, isOutside, lines, width, height: lines.length * LINE_HEIGHT + 1.5 * PADDING };
}

function boxElement(node) {
  const { item, width, height } = node;
  const opens = item.opens && !node.isOutside;
  const texts = node.lines.map(([text, font], k) =>
    drawn(
      "text",
      { x: PADDING, y: LINE_HEIGHT * (k + 1) + 2, class: `cg-${font}`, style: `font:${FONTS[font]}` },
      text,
    ),
  );
  const sign = opens ? [drawn("path", { class: "cg-opener", d: `M${width - 16} 13h10m-5 -5v10` })] : [];
  const attributes = {
    transform: `translate(${node.x} ${node.y})`,
    role: "button",
    tabindex: 0,
    "data-name": item.name,
  };
  attributes["aria-label"] = `${opens ? "Open " : ""}${item.kind} ${node.lines.map(([text]) => text).join(", ")}`;
  attributes.class = `cg-box cg-kind-${item.looks ?? item.kind}${node.isOutside ? " cg-outside" : ""}`;
  return drawn("g", attributes, drawn("rect", { width, height, rx: 6 }), ...texts, ...sign);
}

function arrowElement(arrow, thickness) {
  const [first, last] = [arrow.hops[0].start, arrow.hops.at(-1).end];
  const direction = Math.sign(last[1] - first[1]);
  const start = arrow.from.y + (direction > 0 ? arrow.from.height : 0);
  const tip = arrow.to.y + (direction > 0 ? 0 : arrow.to.height);
  const [head, wing] = [direction * (7 + thickness / 2), 3 + thickness * 0.7];
  const curves = arrow.hops.map(({ start: [x0, y0], end: [x1, y1] }) => {
    const end = y1 === last[1] ? y1 - head : y1;
    return `V${y0}C${x0} ${(y0 + end) / 2} ${x1} ${(y0 + end) / 2} ${x1} ${end}`;
  });
  return drawn(
    "g",
    { class: "cg-arrow" },
    drawn("path", {
      class: "cg-shaft",
      d: `M${first[0]} ${start}${curves.join("")}V${tip - head}`,
      "stroke-width": thickness,
    }),
    drawn("path", { class: "cg-head", d: `M${last[0]} ${tip}l${wing} ${-head}h${-2 * wing}z` }),
  );
}

// Between two rows, on its arrow, where no other label is. Without such a place it is left to the panel.
function labelElement(arrow, text, taken, width) {
  const half = textWidth(text, "figure") / 2 + 3;
  const hops = arrow.carried === null ? arrow.hops.slice(0, 1) : arrow.hops.slice(-1);
  for (const { start, end } of hops) {
    for (const share of [0.5, 0.19, 0.7]) {
      const bent = share * share * (3 - 2 * share);
      const x = Math.max(half, Math.min(width - half, start[0] + bent * (end[0] - start[0])));
      const y = start[1] + share * (end[1] - start[1]);
      if (taken.some((other) => Math.abs(other.x - x) < other.half + half && Math.abs(other.y - y) < 14)) continue;
      taken.push({ x, y, half });
      const ground = drawn("rect", { x: x - half + 1, y: y - 7, width: 2 * half - 2, height: 14, rx: 4 });
      return drawn(
        "g",
        { class: "cg-label" },
        ground,
        drawn("text", { x, y: y + 4, style: `font:${FONTS.figure}` }, text),
      );
    }
  }
  return null;
}

function contribution(number, followed, count = 4) {
  return (number > 0 ? "+" : "") + measured(number, followed.unit, "adjoint", count)[0];
}

// The children of an item, and the boxes outside it that they touch.
class LevelPicture {
  constructor(scope, level, followed, room) {
    const carried = followed && level.carried(followed);
    const edges = level.edges.filter((edge) => scope.childWith(edge.from) || scope.childWith(edge.to));
    const arrows = arrowsOf(edges, (leaf) => scope.standIn(leaf), carried);
    const outside = (items) =>
      [...new Set(items)].filter((item) => item.parent !== scope).sort((a, b) => a.rank - b.rank);
    const above = outside(arrows.map((arrow) => arrow.from));
    const below = outside(arrows.map((arrow) => arrow.to)).filter((item) => !above.includes(item));
    const widest = room < 500 ? 0.66 * room : 250;
    this.nodes = [...above, ...scope.children, ...below].map((item) => sizedNode(item, item.parent !== scope, widest));
    const nodeOf = new Map(this.nodes.map((node) => [node.item, node]));
    this.arrows = arrows.map((arrow) => ({ ...arrow, from: nodeOf.get(arrow.from), to: nodeOf.get(arrow.to) }));
    this.isFollowed = Boolean(carried);
    Object.assign(this, layOut(this.nodes, this.arrows, room));
    this.nodes.sort((a, b) => a.row - b.row || a.x - b.x);
    this.svg = drawn("svg", { role: "group", "aria-label": `The inside of ${scope.name}` });
    this.addElements(followed);
    this.scale = Math.max(LEAST_SCALE, Math.min(1, room / this.width));
    this.frame = { width: room, height: this.height * this.scale };
    this.svg.style.height = `${this.frame.height}px`;
    this.fit();
  }

  addElements(followed) {
    const size = (arrow) => Math.abs(arrow.carried) || 0;
    const most = Math.max(0, ...this.arrows.map(size));
    const taken = [];
    const labels = [];
    const named = new Set();
    const carrying = new Set();
    for (const arrow of this.arrows.sort((a, b) => size(b) - size(a))) {
      const carries = size(arrow) > NEGLIGIBLE * most;
      arrow.element = arrowElement(arrow, carries ? 1.2 + (6 * size(arrow)) / most : 1.2);
      let kind = arrow.recycle ? "cg-recycled" : "cg-plain";
      let text = [...arrow.labels].slice(0, 2).join(", ") + (arrow.labels.size > 2 ? ", …" : "");
      if (this.isFollowed) {
        kind = carries ? (arrow.carried > 0 ? "cg-raises" : "cg-lowers") : "cg-idle";
        text = carries ? contribution(arrow.carried, followed) : "";
      } else if (named.has(`${arrow.hops[0].start} ${text}`)) text = "";
      named.add(`${arrow.hops[0].start} ${text}`);
      arrow.element.classList.add(kind, ...(arrow.recycle ? ["cg-dashed"] : []));
      if (carries) carrying.add(arrow.from).add(arrow.to);
      const label = text && labelElement(arrow, wrapped(text, "figure", 160, 1)[0], taken, this.width);
      if (label) labels.push(drawn("g", { class: kind }, label));
    }
    for (const node of this.nodes) {
      node.element = boxElement(node);
      node.element.classList.toggle("cg-faded", this.isFollowed && !carrying.has(node));
    }
    const idleFirst = [...this.arrows].sort((a, b) => (size(a) > NEGLIGIBLE * most) - (size(b) > NEGLIGIBLE * most));
    this.svg.append(...idleFirst.map((arrow) => arrow.element), ...labels, ...this.nodes.map((node) => node.element));
  }

  nodeAt(element) {
    return this.nodes.find((node) => node.element.contains(element));
  }

  // Bring out the arrows that pass a test, or none.
  stress(test) {
    this.svg.classList.toggle("cg-stressing", Boolean(test));
    for (const arrow of this.arrows) arrow.element.classList.toggle("cg-stressed", Boolean(test?.(arrow)));
  }

  // The node that an arrow key leads to: along the heaviest arrow, or else the nearest that way.
  neighbour(node, key) {
    const place = this.nodes.indexOf(node);
    if (key === "ArrowLeft" || key === "ArrowRight") return this.nodes[place + (key === "ArrowLeft" ? -1 : 1)];
    const [near, far] = key === "ArrowUp" ? ["to", "from"] : ["from", "to"];
    const sign = key === "ArrowUp" ? -1 : 1;
    const arrow = this.arrows.find((each) => each[near] === node && sign * (each[far].row - node.row) > 0);
    return arrow?.[far] ?? this.nodes.find((other) => other.row === node.row + sign);
  }

  look(x, y, zoom) {
    const [width, height] = [this.frame.width / zoom, this.frame.height / zoom];
    const within = (start, seen, whole) => Math.max(-0.8 * seen, Math.min(whole - 0.2 * seen, start));
    this.view = { x: within(x, width, this.width), y: within(y, height, this.height), zoom };
    this.svg.setAttribute("viewBox", `${this.view.x} ${this.view.y} ${width} ${height}`);
    this.svg.classList.toggle("cg-zoomed", zoom > this.scale * 1.01);
  }

  fit() {
    this.look((this.width - this.frame.width / this.scale) / 2, 0, this.scale);
  }

  // The point under these coordinates of the window stays where it is.
  zoomBy(factor, clientX, clientY) {
    const { left, top } = this.svg.getBoundingClientRect();
    const { x, y, zoom } = this.view;
    const next = Math.max(0.2, Math.min(6, zoom * factor));
    const change = 1 / zoom - 1 / next;
    this.look(x + (clientX - left) * change, y + (clientY - top) * change, next);
  }

  dragBy(dx, dy) {
    const { x, y, zoom } = this.view;
    this.look(x - dx / zoom, y - dy / zoom, zoom);
  }

  reveal(node) {
    const { x, y, zoom } = this.view;
    const nearest = (start, first, length, seen) => Math.min(first, Math.max(start, first + length - seen));
    this.look(
      nearest(x, node.x, node.width, this.frame.width / zoom),
      nearest(y, node.y, node.height, this.frame.height / zoom),
      zoom,
    );
  }

  // For paper: the whole picture in strips, so that a page can end between any two rows.
  strips() {
    const ends = [...this.cuts.slice(0, -1), this.height];
    return ends.map((end, row) => {
      const top = ends[row - 1] ?? 0;
      const parts = [...this.svg.children].filter((part) => (this.nodeAt(part)?.row ?? row) === row);
      const viewBox = `0 ${top} ${this.width} ${end - top}`;
      return drawn("svg", { viewBox }, ...parts.map((part) => part.cloneNode(true)));
    });
  }
}

// The graph as a tree of items: the plant, its units, their blocks, lines of source, and operations.
//
// The leaves of a level are joined by edges. The plant is one level, and each block or formula that is opened is
// another. A level's `carried(followed)` gives the function from an edge to its part of a derivative, or null.

const MOST_PARTS = 30; // boxes in one picture, besides its sources and sinks
const FEW_ENDS = 8; // of more sources or sinks than this, those with the same neighbours share a box
const SOURCES = ["decision", "parameter", "recycle", "input"];
const SINKS = ["constraint", "specification", "outlet", "output", "equation"];
const SIGNS = { add: "+", subtract: "−", multiply: "×", times: "×", divide: "÷", power: "^" };
Object.assign(SIGNS, { less: "<", less_equal: "≤", equal: "=", and: "and", or: "or" });

function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

function groupedBy(things, keyOf) {
  const groups = new Map();
  for (const thing of things) {
    const key = keyOf(thing);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(thing);
  }
  return [...groups.values()];
}

// `name` is short, for links and the trail. `quantities()` lists its numbers, and `shown` picks those for its box.
class Item {
  constructor(level, kind, name, more = {}) {
    Object.assign(this, { level, kind, name, title: name, subtitle: "", parent: null, children: [], neighbours: [] });
    Object.assign(this, more);
  }

  quantities() {
    return [];
  }

  shown() {
    return this.quantities();
  }

  get opens() {
    return this.children.length > 0 || this.box?.inside !== undefined;
  }

  get trail() {
    return this.parent ? [...this.parent.trail, this] : [this];
  }

  adopt(children) {
    this.children = children;
    for (const child of children) child.parent = this;
    return this;
  }

  // The child of this item that holds a leaf, or null.
  childWith(leaf) {
    let item = leaf;
    while (item && item.parent !== this) item = item.parent;
    return item;
  }

  holds(leaf) {
    return leaf === this || Boolean(this.childWith(leaf));
  }

  // What stands for a leaf in the picture of this item: a child, or else the nearest box outside.
  standIn(leaf) {
    for (let around = this; around; around = around.parent) {
      const child = around.childWith(leaf);
      if (child) return child;
    }
    return null;
  }
}

function join(from, to, more) {
  from.neighbours.push(to);
  to.neighbours.push(from);
  return { from, to, ...more };
}

function isEnd(item) {
  return SOURCES.includes(item.kind) || SINKS.includes(item.kind);
}

function ungrouped(items) {
  return items.flatMap((item) => (item.kind === "group" ? ungrouped(item.children) : [item]));
}

// Without a name it goes by its first and its last block; if it has none, by whatever else it computes.
function group(members, name) {
  const all = ungrouped(members);
  const choices = [
    all.filter((item) => ["block", "unit"].includes(item.kind)),
    all.filter((item) => !isEnd(item)),
    all,
  ];
  const naming = choices.find((items) => items.length);
  const span = naming.length > 1 ? `${naming[0].name} … ${naming.at(-1).name}` : naming[0].name;
  const kinds = groupedBy(new Set([...naming, ...all]), (item) => item.kind);
  const subtitle = kinds.map((alike) => counted(alike.length, alike[0].kind)).join(", ");
  const item = new Item(all[0].level, "group", name ?? span, { subtitle, rank: naming[0].rank, looks: naming[0].kind });
  if (isEnd(naming[0])) item.quantities = () => all.flatMap((each) => each.quantities());
  return item.adopt(members);
}

function gathered(items, keyOf, nameOf = () => undefined) {
  return groupedBy(items, keyOf).map((members) =>
    members.length > 1 ? group(members, nameOf(members[0])) : members[0],
  );
}

// Consecutive parts in about a dozen runs. Where sources or sinks are many, one that touches a single run joins it.
function inRuns(parent, parts) {
  const least = parts.length / 12;
  const power = 10 ** Math.max(0, Math.floor(Math.log10(least / 5)));
  const length = power * [10, 20, 25, 50].find((each) => each * power >= least);
  const runOf = new Map(parts.map((part, k) => [part, Math.floor(k / length)]));
  const ends = groupedBy(
    parent.children.filter((child) => isEnd(child) && !runOf.has(child)),
    (end) => end.kind,
  );
  for (const end of ends.filter((alike) => alike.length > MOST_PARTS).flat()) {
    const touched = new Set(end.neighbours.map((leaf) => runOf.get(parent.childWith(leaf))));
    if (touched.size === 1 && !touched.has(undefined)) runOf.set(end, [...touched][0]);
  }
  return gathered(parent.children, (child) => runOf.get(child) ?? child);
}

// Lines by their function, or else by their file; formulas by the blocks that they stand between.
function inFamilies(children, count) {
  let best = null;
  for (const depth of [0, 1]) {
    const families = groupedBy(children, (child) => child.families?.[depth]?.key ?? child);
    const isSplit = families.every((family) => family.length < count);
    if (isSplit && (best === null || best.left > MOST_PARTS))
      best = { depth, left: count - children.length + families.length };
  }
  if (best === null) return children;
  return gathered(
    children,
    (child) => child.families?.[best.depth]?.key ?? child,
    (first) => first.families[best.depth].name,
  );
}

function withSharedEnds(parent) {
  const numbers = new Map();
  const number = (item) => numbers.get(item) ?? numbers.set(item, numbers.size).get(item);
  const neighbours = (end) => [...new Set(end.neighbours.map((leaf) => number(parent.standIn(leaf))))].sort();
  let children = parent.children;
  for (const kinds of [SOURCES, SINKS]) {
    const isOwn = (item) => kinds.includes(item.kind);
    if (children.filter(isOwn).length <= FEW_ENDS) continue;
    const byNeighbours = (item) => (isOwn(item) ? `${item.kind} ${neighbours(item)}` : item);
    const areMany = groupedBy(children.filter(isOwn), byNeighbours).length > MOST_PARTS;
    children = gathered(children, areMany ? (item) => (isOwn(item) ? item.kind : item) : byNeighbours);
  }
  return children;
}

// Put groups between an item and its children, until each picture can be read.
function arrange(parent) {
  const parts = () => parent.children.filter((child) => !isEnd(child) && child.kind !== "criterion");
  if (parent.kind === "group" && parts().length === 0) {
    if (parent.children.length > MOST_PARTS) parent.adopt(inRuns(parent, parent.children));
  } else {
    if (parts().length > MOST_PARTS) parent.adopt(inFamilies(parent.children, parts().length));
    const closing = parent.kind === "plant" && ungrouped(parts()).at(-1)?.kind === "formula"; // it stays in sight
    if (parts().length > MOST_PARTS) parent.adopt(inRuns(parent, closing ? parts().slice(0, -1) : parts()));
    parent.adopt(withSharedEnds(parent));
  }
  parent.children.sort((a, b) => a.rank - b.rank);
  for (const child of parent.children) if (child.children.length) arrange(child);
}

function portQuantity(data, box, port) {
  const at = (start, k) =>
    start === null || start === undefined ? undefined : data.numbers[start + port.listedAt + k];
  const titles = box.titles?.[data.shapes[box.shape].ports.indexOf(port)];
  const entries = port.entries.map((name, k) => ({
    name: titles?.[k] ?? name,
    value: port.role === "equation" ? undefined : at(box.values, k),
    adjoint: port.role === "unknown" ? undefined : at(box.adjoints, k), // it cannot move against its equations
    unit: data.units?.[at(box.units, k)],
  }));
  return { name: port.name, role: port.role, size: port.size, entries };
}

// Those outputs that other boxes read, or else the first.
function readFirst(outputs, names) {
  const read = outputs.filter((output) => names.has(output.name));
  return read.length ? read : outputs.slice(0, 1);
}

function boxItem(data, level, box, rank) {
  const item = new Item(level, box.kind, box.name, { box, rank, read: new Set() });
  const scope = box.scopes.at(-1);
  item.title = scope && box.name.startsWith(`${scope}.`) ? box.name.slice(scope.length + 1) : box.name;
  item.quantities = () => data.shapes[box.shape].ports.map((port) => portQuantity(data, box, port));
  item.shown = () =>
    readFirst(
      item.quantities().filter((quantity) => quantity.role === "output"),
      item.read,
    );
  if (box.kind === "formula") {
    Object.assign(item, { title: box.type, subtitle: box.name, isCode: true });
    item.shown = () => [item.quantities().find((quantity) => quantity.role === "output")];
  } else if (box.kind === "block") item.subtitle = item.title.includes(box.type) ? "" : box.type;
  else if (box.kind === "criterion") item.subtitle = box.type;
  else if (box.kind === "recycle") item.subtitle = "not connected";
  else if (["constraint", "specification"].includes(box.kind)) item.subtitle = box.kind;
  return item;
}

// The root of the tree. Its `byName` has every box and unit.
function plantOf(data) {
  const level = { carried: (followed) => (edge) => data.numbers[followed.carried + edge.number] };
  const plant = new Item(level, "plant", data.name, { byName: new Map() });
  const types = new Map(data.unitTypes);
  const scopes = new Map();
  const put = (item, parent) => {
    item.parent = parent;
    const last = parent.children.at(-1);
    const followsFormula = last?.families && last.rank === item.rank - 1;
    if (item.kind === "formula") item.families = followsFormula ? last.families : Array(2).fill({ key: Symbol() });
    parent.children.push(item);
    if (!plant.byName.has(item.name) || item.opens) plant.byName.set(item.name, item);
  };
  const scopeItem = (name, parent, rank) => {
    const subtitle = name.includes(types.get(name)) ? "" : (types.get(name) ?? "");
    const item = new Item(level, "unit", name, { subtitle, rank });
    const outlets = () => ungrouped(item.children).filter((each) => each.kind === "outlet");
    item.quantities = () => outlets().flatMap((each) => each.quantities());
    item.shown = () => readFirst(item.quantities(), new Set(outlets().flatMap((each) => [...each.read])));
    put(item, parent);
    plant.byName.set(name, item);
    return scopes.set(name, item).get(name);
  };
  plant.boxes = data.boxes.map((box, rank) => {
    const item = boxItem(data, level, box, rank);
    let parent = plant;
    for (const name of box.scopes) {
      parent = scopes.get(name) ?? scopeItem(name, parent, rank);
      if (!parent.hasBlocks) parent.rank = rank; // it stands where its first block does: settings come much earlier
      if (box.kind === "block") parent.hasBlocks = true;
    }
    put(item, parent);
    return item;
  });
  level.edges = data.links.map(([from, to, port, recycle], number) => {
    const label = ["block", "outlet", "specification"].includes(data.boxes[from].kind) ? port : "";
    plant.boxes[from].read.add(port);
    return join(plant.boxes[from], plant.boxes[to], { label, recycle, number });
  });
  arrange(plant);
  return plant;
}

function formulaOf(node, nameOf) {
  const args = node.args.map(nameOf);
  if (Object.hasOwn(SIGNS, node.name) && args.length === 2) return `${args[0]} ${SIGNS[node.name]} ${args[1]}`;
  if (node.name === "negative") return `−${args[0]}`;
  if (node.name === "dot" && args.length <= 6) {
    return args
      .slice(0, args.length / 2)
      .map((factor, k) => `${factor} × ${args[k + args.length / 2]}`)
      .join(" + ");
  }
  const name = node.kind === "root" ? `unknown ${node.index + 1} of a root` : node.name;
  return args.length ? `${name}(${args.length > 4 ? `${args.slice(0, 3).join(", ")}, …` : args.join(", ")})` : name;
}

// The inside of a block or a formula: its ports, its lines of source, and their operations.
class TapeLevel {
  constructor(data, owner) {
    Object.assign(this, { data, owner, edges: [], names: [], leaves: [] });
    this.shape = data.shapes[owner.box.inside];
    this.tape = data.tapes[this.shape.tape];
    this.points = owner.box.points;
    this.isIntegrated = owner.box.inside !== owner.box.shape;
    this.moveTo(Math.floor(this.points.length / 2));
    const ports = this.shape.ports.map((port) => this.portItem(port));
    const operations = this.tape.nodes.flatMap((node, k) => (node.args ? [this.operationItem(node, k)] : []));
    for (const item of ports.filter((each) => each.port.column >= this.shape.arguments)) {
      item.port.nodes.forEach((node, entry) => {
        const seed = item.port.column - this.shape.arguments + entry;
        if (this.leaves[node]) this.edges.push(join(this.leaves[node], item, { node, seed }));
      });
    }
    const lines = groupedBy(operations, (item) => item.node.line);
    owner.adopt([...ports, ...(lines.length === 1 ? operations : lines.map((own) => this.lineItem(own)))]);
    arrange(owner);
  }

  moveTo(point) {
    this.point = point;
    this.trace = this.points.length ? traceOf(this.data, this.shape, this.points[point]) : null;
  }

  // Whether the tape, run here, gives the outputs that the plant has.
  get agrees() {
    if (!this.trace || this.isIntegrated || !this.tape.scalar) return true;
    return this.shape.ports
      .filter((port) => port.role === "output")
      .every((port) => {
        const known = numbersAt(this.data, this.owner.box.values + port.listedAt, port.size);
        const noise = 1e-6 * known.reduce((most, value) => Math.max(most, Math.abs(value) || 0), 1e-3);
        return port.nodes.every((node, k) => !(Math.abs(this.trace.values[node][0] - known[k]) > noise));
      });
  }

  entriesOf(node, name) {
    const size = this.tape.nodes[node].size ?? 1;
    return (this.trace?.values[node] ?? [undefined]).map((value, k) => ({
      name: size > 1 ? `${name}[${k}]` : name,
      value,
      adjoint: this.trace?.adjoints?.[node][k],
    }));
  }

  quantityOf(node) {
    const name = this.names[node];
    return { name, size: this.tape.nodes[node].size ?? 1, entries: this.entriesOf(node, name) };
  }

  portItem(port) {
    const leads = port.column < this.shape.arguments;
    const rank = leads ? port.nodes[0] : this.tape.nodes.length + port.column;
    const item = new Item(this, port.role, port.name, { port, rank, subtitle: port.role });
    if (port.role === "equation") item.title = `${port.name} = 0`;
    item.quantities = () => [this.isIntegrated ? this.ratePort(port) : portQuantity(this.data, this.owner.box, port)];
    for (const [k, node] of leads ? port.nodes.entries() : []) {
      this.leaves[node] = item;
      this.names[node] = port.nodes.length === port.entries.length ? port.entries[k] : port.name;
    }
    return item;
  }

  ratePort(port) {
    const whole = port.nodes.findIndex((node) => this.tape.nodes[node].size > SHOWN_ENTRIES);
    const nodes = whole < 0 ? port.nodes : port.nodes.slice(0, whole + 1);
    const entries = nodes.flatMap((node) => this.entriesOf(node, "")).slice(0, port.entries.length);
    entries.forEach((entry, k) => {
      entry.name = port.entries[k];
      if (port.column >= this.shape.arguments)
        entry.adjoint = this.trace?.seeds?.[port.column - this.shape.arguments + k];
      if (port.role === "unknown") entry.adjoint = undefined;
      if (port.role === "equation") entry.value = undefined;
    });
    return { name: port.name, role: port.role, size: port.size, entries };
  }

  nameOf(node) {
    return this.names[node] ?? digits(Number(this.tape.nodes[node].value), 6);
  }

  operationItem(node, k) {
    this.count = (this.count ?? 0) + 1;
    const name = (this.names[k] = `v${this.count}`);
    const title = `${name} = ${formulaOf(node, (argument) => this.nameOf(argument))}`;
    const item = (this.leaves[k] = new Item(this, "operation", name, {
      title,
      node,
      number: k,
      rank: k,
      isCode: true,
    }));
    item.quantities = () => [this.quantityOf(k)];
    node.args.forEach((argument, place) => {
      if (this.leaves[argument]) this.edges.push(join(this.leaves[argument], item, { node: argument, place }));
    });
    return item;
  }

  lineItem(operations) {
    const line = this.data.lines[operations[0].node.line];
    const item = new Item(this, "line", line.name, { title: line.text || line.name, isCode: true }).adopt(operations);
    item.subtitle = `${line.text ? `${line.name}, ` : ""}${counted(operations.length, "operation")}`;
    item.rank = operations.at(-1).rank;
    const file = line.name.split(":")[0];
    item.families = [
      { key: `${file} ${line.function}`, name: line.function ? `${line.function}()` : file },
      { key: file, name: file },
    ];
    const readers = (each) => each.neighbours.filter((other) => other.rank > each.rank);
    const quantities = (test) => operations.filter(test).flatMap((each) => each.quantities());
    item.quantities = () => quantities((each) => readers(each).some((other) => !item.holds(other)));
    item.shown = () => {
      const results = quantities((each) => readers(each).every((other) => !item.holds(other)));
      return [
        { name: "", size: sum(results.map((each) => each.size)), entries: results.flatMap((each) => each.entries) },
      ];
    };
    return item;
  }

  carried(followed) {
    const { trace, data } = this;
    if (!trace?.slopes || !trace.adjoints || this.isIntegrated) return null;
    const places = numbersAt(data, this.owner.box.tangents, this.shape.arguments);
    const tangents = sweptForward(
      this.tape,
      trace.slopes,
      places.map((place) => data.numbers[followed.tangents + place]),
    );
    return (edge) => {
      if (edge.seed !== undefined) return times(tangents[edge.node], trace.seeds[edge.seed]);
      const reading = edge.to.number;
      return times(tangents[edge.node], times(trace.adjoints[reading][0], trace.slopes[reading][edge.place]));
    };
  }
}

// The level that the children of an item belong to.
function levelInside(data, item) {
  if (item.box?.inside === undefined) return item.level;
  item.inner ??= new TapeLevel(data, item);
  return item.inner;
}

// One arrow for all the edges between two boxes. `place` gives the box for a leaf.
function arrowsOf(edges, place, carried) {
  const arrows = new Map();
  for (const edge of edges) {
    const [from, to] = [place(edge.from), place(edge.to)];
    if (from === to) continue;
    if (!arrows.has(from)) arrows.set(from, new Map());
    const leaving = arrows.get(from);
    if (!leaving.has(to)) leaving.set(to, { from, to, labels: new Set(), recycle: "", carried: carried ? 0 : null });
    const arrow = leaving.get(to);
    if (edge.label && from.kind !== "outlet") arrow.labels.add(edge.label);
    arrow.recycle ||= edge.recycle ?? "";
    if (carried) arrow.carried += carried(edge);
  }
  return [...arrows.values()].flatMap((leaving) => [...leaving.values()]);
}

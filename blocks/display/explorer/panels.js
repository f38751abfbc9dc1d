// The words and the tables beside the picture.

const OPEN_ROWS = 16; // in a table of more entries than this, each array starts closed
const LISTED_SLOPES = 12;

function built(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter(Boolean));
  return element;
}

function remark(text, className = "cg-note") {
  return text && built("p", { className }, text);
}

function linkTo(text, onclick) {
  return built("button", { type: "button", className: "cg-link", onclick }, text);
}

function tableOf(headings, rows, className = "") {
  const line = (tag, cells) => built("tr", {}, ...cells.map((cell) => built(tag, {}, cell)));
  const body = built("tbody", {}, ...rows.map((cells) => line("td", cells)));
  return built("table", { className }, built("thead", {}, line("th", headings)), body);
}

function amountCell(number, unit, role) {
  if (number === undefined) return "";
  const [text, label] = measured(number, unit, role, 6);
  return built(
    "span",
    { title: String(number) },
    built("span", { className: "cg-number" }, text),
    label && built("small", {}, label),
  );
}

function contributionHeading(followed) {
  return ["contribution", measured(0, followed.unit, "adjoint")[1]].filter(Boolean).join(", ");
}

// Rows of a name and a contribution, each with a bar, and then their sum.
function contributionTable(heading, rows, followed, className) {
  const most = Math.max(...rows.map(([, part]) => Math.abs(part) || 0));
  const cell = (part) => {
    const bar = built("span", { className: `cg-bar ${part > 0 ? "cg-raises" : "cg-lowers"}` });
    bar.style.width = `${(100 * Math.abs(part)) / most || 0}%`;
    return built("span", { className: "cg-number", title: String(part) }, contribution(part, followed, 6), bar);
  };
  const total = sum(rows.map(([, part]) => part));
  const shown = Math.abs(total) > 1e-13 * most ? total : 0;
  const last = [
    built("b", {}, "sum"),
    built("b", { className: "cg-number", title: String(total) }, contribution(shown, followed, 6)),
  ];
  return tableOf(
    [heading, contributionHeading(followed)],
    [...rows.map(([name, part]) => [name, cell(part)]), last],
    `cg-contributions ${className}`,
  );
}

function quantityTables(data, quantities) {
  const roles = ["value", ...(data.priced ? ["adjoint"] : [])];
  const table = (heading, entries) =>
    tableOf(
      [heading, ...roles],
      entries.map((entry) => [entry.name, ...roles.map((role) => amountCell(entry[role], entry.unit, role))]),
      "cg-figures",
    );
  const isLong = sum(quantities.map((quantity) => quantity.entries.length)) > OPEN_ROWS && quantities.length > 1;
  const rest = (quantity) =>
    remark(
      quantity.size > quantity.entries.length && `${quantity.name} has ${counted(quantity.size, "number")} in all.`,
    );
  return groupedBy(quantities, (quantity) => quantity.role).flatMap((alike) => {
    const heading = alike[0].role && quantities.some((other) => other.role !== alike[0].role) ? alike[0].role : "";
    const closed = alike.filter((quantity) => isLong && quantity.entries.length > 1);
    const open = alike.filter((quantity) => !closed.includes(quantity)).slice(0, 200);
    const folded = (quantity) =>
      built(
        "details",
        {},
        built("summary", {}, `${heading} ${quantity.name} (${quantity.size.toLocaleString("en")})`),
        table("", quantity.entries),
        rest(quantity),
      );
    return [
      open.length &&
        table(
          heading,
          open.flatMap((quantity) => quantity.entries),
        ),
      ...open.map(rest),
      ...closed.map(folded),
    ];
  });
}

// The step of the reverse sweep at one operation.
function operandTable(item) {
  const { level, node, number } = item;
  if (!level.trace?.slopes || !node.args.length) return [];
  const adjoint = level.trace.adjoints?.[number][0];
  const rows = node.args.map((argument, place) => {
    const slope = level.trace.slopes[number][place];
    const numbers = [level.trace.values[argument][0], slope, ...(adjoint === undefined ? [] : [times(adjoint, slope)])];
    return [level.nameOf(argument), ...numbers.map((each) => amountCell(each))];
  });
  const headings = ["operand", "value", "slope", ...(adjoint === undefined ? [] : ["handed back"])];
  const rule = `The reverse sweep adds to each operand's adjoint that of ${item.name}, times the slope of ${item.name} by the operand.`;
  return [tableOf(headings, rows, "cg-operands"), remark(adjoint !== undefined && rule)];
}

// What an item reads and what reads it; with a derivative, what each of those carries.
function neighbourTables(item, followed, goTo) {
  if (!item.parent) return [];
  const carried = followed && item.level.carried(followed);
  const crossing = item.level.edges.filter((edge) => item.holds(edge.from) !== item.holds(edge.to));
  const arrows = arrowsOf(crossing, (leaf) => item.parent.standIn(leaf), carried);
  const most = Math.max(0, ...arrows.map((arrow) => Math.abs(arrow.carried) || 0));
  const tables = [
    ["from", "comes from"],
    ["to", "goes to"],
  ].map(([end, heading]) => {
    const own = arrows.filter(
      (arrow) => arrow[end] !== item && (!carried || Math.abs(arrow.carried) > NEGLIGIBLE * most),
    );
    own.sort((a, b) => Math.abs(b.carried) - Math.abs(a.carried));
    const link = (arrow) =>
      linkTo(arrow[end].name + (arrow.labels.size ? ` (${[...arrow.labels].join(", ")})` : ""), () => goTo(arrow[end]));
    if (!own.length) return null;
    if (!carried)
      return tableOf(
        [heading],
        own.map((arrow) => [link(arrow)]),
      );
    return contributionTable(
      heading,
      own.map((arrow) => [link(arrow), arrow.carried]),
      followed,
      `cg-${end}`,
    );
  });
  return [...tables, remark(carried && !most && `Nothing of the derivative by ${followed.title} passes through here.`)];
}

const KIND_NOTES = {
  unknown: "It moves so that the equations stay at zero, and so has no adjoint of its own.",
  equation:
    "Its adjoint is the multiplier of the equation. It solves a linear system, so no iteration is differentiated.",
  criterion: "The reverse sweep starts here, with an adjoint of 1.",
  constraint:
    "At an optimum its adjoint is minus its multiplier, and the reverse sweep starts here too. Elsewhere it is 0.",
  specification: "It is held at its target, by the decision that it varies.",
};

function detailsOf(data, item, followed, goTo) {
  if (!item.parent) return [];
  const isExternal = item.kind === "block" && !item.opens;
  return [
    built("h4", {}, item.isCode ? built("code", {}, item.title) : item.name),
    remark(item.subtitle),
    remark(isExternal ? "This block is external code, so it has no operations to show." : KIND_NOTES[item.kind]),
    ...(followed ? neighbourTables(item, followed, goTo) : []),
    ...(data.solved ? quantityTables(data, item.quantities()) : []),
    ...(item.kind === "operation" ? operandTable(item) : []),
    ...(followed ? [] : neighbourTables(item, null, goTo)),
  ];
}

function gradientOf(data, follow) {
  if (!data.followed.length && !data.refusals.length) return [];
  const rows = data.followed.slice(0, LISTED_SLOPES).map((each) => {
    const slopes = data.constrained ? [each.ofCriterion, each.slope] : [each.slope];
    return [
      linkTo(each.title, () => follow(each.name)),
      ...slopes.map((slope) => amountCell(slope, each.unit, "adjoint")),
    ];
  });
  return [
    built("h4", {}, "Derivatives of the criterion"),
    remark("Choose one to see which paths carry it."),
    rows.length && tableOf(["by", "derivative", ...(data.constrained ? ["with constraints"] : [])], rows),
    remark(data.followed.length > rows.length && `The list “Follow” has all ${data.followed.length}.`),
    remark(
      data.leftOut &&
        `${counted(data.leftOut, "flatter one")} are left out. For any of them: flowtape graph MODEL --follow NAME -o FILE.html`,
    ),
    remark(
      data.refusals.length &&
        `Not to be followed here: ${data.refusals
          .slice(0, 8)
          .map(([name]) => name)
          .join(", ")}. The list “Follow” says why.`,
    ),
  ];
}

function pathsOf(data, followed, stress) {
  const [slope, unit] = measured(followed.ofCriterion, followed.unit, "adjoint", 6);
  const rows = followed.paths.map((path) => [
    path.through.length ? linkTo(path.text, () => stress(path)) : path.text,
    path.contribution,
  ]);
  const most = Math.max(0, ...followed.paths.map((path) => Math.abs(path.contribution)));
  const rest = followed.slope - followed.ofCriterion;
  const constrained = `Paths to constraints, each weighted by its multiplier, add ${contribution(rest, followed, 6)}.`;
  return [
    built("h4", {}, `The criterion's derivative by ${followed.title} is ${slope} ${unit}`),
    rows.length ? contributionTable("path", rows, followed, "cg-paths") : remark("No path carries any of it."),
    remark(
      Math.abs(rest) > 1e-6 * most &&
        `${constrained} At an optimum the sum is zero, unless the decision is at a bound.`,
    ),
    remark(followed.paths.some((path) => /[↻⋯]/.test(path.text)) && data.loopNote),
  ];
}

// What a reader must know of the picture of a block's inside.
function levelNotes(data, level, isFollowed, followed) {
  if (!(level instanceof TapeLevel)) return [];
  const { name } = level.owner;
  const notes = [];
  if (!level.agrees)
    notes.push(
      remark(
        "Run afresh, this block finds other outputs than it has in the plant, so the figures of its operations do not hold.",
        "cg-warning",
      ),
    );
  if (data.solved && !level.trace)
    notes.push(
      remark(
        `To keep this page small, the figures of these operations are left out. For them: flowtape graph MODEL --expand "${name}" -o FILE.html`,
        "cg-warning",
      ),
    );
  if (level.isIntegrated) {
    const adjoints = level.trace?.seeds
      ? " Each adjoint is what one more would add to the criterion for each unit of time that it lasts."
      : "";
    notes.push(remark(`This is the right-hand side, which ${name} integrates.${adjoints}`));
  }
  if (isFollowed && level.shape.ports.some((port) => port.role === "unknown")) {
    notes.push(
      remark(
        `${name} is implicit. Its unknowns move just so as to cancel what its inputs bring to its equations, and pass that on to its outputs.`,
      ),
    );
  }
  if (followed && !isFollowed)
    notes.push(
      remark(`The derivative is followed up to the ports of ${name}, but not through an integration or long arrays.`),
    );
  if (data.units && level.trace)
    notes.push(remark("Operations show their numbers as computed, whatever units the page is in."));
  return notes;
}

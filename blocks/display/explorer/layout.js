// A layered layout, after Sugiyama: rows that fit the room, an order in each row, and then places.
//
// Nodes come in the order of computing, each with a width and a height. An arrow to an earlier node runs upwards.

const GAP = 14; // between boxes in a row, in pixels
const LANE = 9; // for an arrow that passes a row
const ROW_GAP = 46;
const MARGIN = 10;

// The row of each node. Of a node that nothing leads to, it is the one above its first reader.
function rowsOf(nodes, arrows, room) {
  const order = new Map(nodes.map((node, k) => [node, k]));
  const before = new Map(nodes.map((node) => [node, []]));
  const after = new Map(nodes.map((node) => [node, []]));
  for (const { from, to } of arrows) {
    const [upper, lower] = order.get(from) < order.get(to) ? [from, to] : [to, from];
    before.get(lower).push(upper);
    after.get(upper).push(lower);
  }
  const rows = new Map();
  const used = [];
  const fits = (node, row) => !(used[row] > 1) || used[row] + node.width <= room;
  const place = (node, first) => {
    let row = first;
    while (!fits(node, row)) row++;
    rows.set(node, row);
    used[row] = (used[row] ?? 0) + node.width + GAP;
  };
  for (const node of nodes.filter((each) => before.get(each).length || !after.get(each).length)) {
    const last = Math.max(0, ...before.get(node).map((upper) => rows.get(upper) ?? 0));
    for (const upper of before.get(node)) if (!rows.has(upper)) place(upper, last);
    place(node, Math.max(0, ...before.get(node).map((upper) => rows.get(upper) + 1)));
  }
  for (const node of [...nodes].reverse()) {
    if (!after.get(node).length || after.get(node).length < before.get(node).length) continue;
    let row = Math.min(...after.get(node).map((lower) => rows.get(lower))) - 1; // to shorten the arrows
    while (row > rows.get(node) && !fits(node, row)) row--;
    used[rows.get(node)] -= node.width + GAP;
    place(node, row);
  }
  const occupied = [...new Set(rows.values())].sort((a, b) => a - b);
  return new Map(nodes.map((node) => [node, occupied.indexOf(rows.get(node))]));
}

// A cell for each node, and one where a lane passes a row. All the arrows from one node share their lanes.
function cellsOf(nodes, arrows, rowOf) {
  const rows = [];
  const add = (row, width, node) => {
    const cell = { row, width, node, above: new Set(), below: new Set(), lanes: new Map() };
    (rows[row] ??= []).push(cell);
    return cell;
  };
  const cells = new Map(nodes.map((node) => [node, add(rowOf.get(node), node.width, node)]));
  const routes = arrows.map(({ from, to }) => {
    const [start, end] = [cells.get(from), cells.get(to)];
    const step = Math.sign(end.row - start.row);
    const route = [start];
    for (let row = start.row + step; row !== end.row; row += step) {
      if (!start.lanes.has(row)) start.lanes.set(row, add(row, 0, null));
      route.push(start.lanes.get(row));
    }
    route.push(end);
    route.slice(1).forEach((cell, k) => {
      const [upper, lower] = step > 0 ? [route[k], cell] : [cell, route[k]];
      upper.below.add(lower);
      lower.above.add(upper);
    });
    return route;
  });
  return { rows, routes };
}

function spacing(left, right) {
  return (left.width + right.width) / 2 + (left.node || right.node ? GAP : LANE);
}

function rowWidth(row) {
  return sum(row.slice(1).map((cell, k) => spacing(row[k], cell))) + (row[0].width + row.at(-1).width) / 2;
}

// The places nearest to those wanted that keep the order and the gaps, by pooling adjacent violators.
function settle(row, width) {
  const pools = [];
  let offset = 0;
  row.forEach((cell, k) => {
    offset += k ? spacing(row[k - 1], cell) : cell.width / 2;
    cell.offset = offset;
    const pool = { cells: [cell], shift: cell.wanted - offset };
    while (pools.length && pools.at(-1).shift > pool.shift) {
      const last = pools.pop();
      pool.shift =
        (last.shift * last.cells.length + pool.shift * pool.cells.length) / (last.cells.length + pool.cells.length);
      pool.cells = [...last.cells, ...pool.cells];
    }
    pools.push(pool);
  });
  const slack = width - rowWidth(row);
  for (const { cells, shift } of pools) {
    for (const cell of cells) cell.x = cell.offset + Math.max(0, Math.min(slack, shift));
  }
}

function crossings(rows) {
  let count = 0;
  for (const row of rows) {
    const passed = [];
    for (const cell of row) {
      const ends = [...cell.below].map((lower) => lower.x);
      for (const end of ends) for (const earlier of passed) count += earlier > end;
      passed.push(...ends);
    }
  }
  return count;
}

// Each cell moves to the mean of its neighbours, down and up in turn. The order with the fewest crossings is kept.
function placeCells(rows, width) {
  const pass = (turn, sides, reorder) => {
    for (const row of turn % 2 ? [...rows].reverse() : rows) {
      for (const cell of row) {
        const near = sides.flatMap((side) => [...cell[side]]);
        const lanes = cell.node ? [] : near.filter((other) => !other.node); // a lane stays straight
        const pulling = lanes.length ? lanes : near;
        cell.wanted = pulling.length ? sum(pulling.map((other) => other.x)) / pulling.length : (cell.x ?? width / 2);
      }
      if (reorder) row.sort((a, b) => a.wanted - b.wanted);
      settle(row, width);
    }
  };
  let best = { count: Infinity };
  for (let turn = 0; turn < 12; turn++) {
    pass(turn, [turn % 2 ? "below" : "above"], true);
    const count = crossings(rows);
    if (count < best.count) best = { count, rows: rows.map((row) => [...row]) };
  }
  best.rows.forEach((row, k) => (rows[k] = row));
  for (let turn = 0; turn < 16; turn++) pass(turn, turn < 2 ? [turn ? "below" : "above"] : ["above", "below"], false);
}

// Where an arrow meets a side of a cell. They are spread along a box, in the order of their other ends.
function anchor(cell, other) {
  const others = [...(other.row < cell.row ? cell.above : cell.below)].sort((a, b) => a.x - b.x);
  const step = Math.min(22, (cell.width - 20) / others.length);
  return cell.node ? cell.x + step * (others.indexOf(other) - (others.length - 1) / 2) : cell.x;
}

// Gives each node `x`, `y` and `row`, and each arrow its `hops` from row to row. Returns the size and the cuts.
function layOut(nodes, arrows, room) {
  let best = null;
  for (const share of [1, 0.8, 0.6, 0.4]) {
    const trial = cellsOf(nodes, arrows, rowsOf(nodes, arrows, share * (room - 2 * MARGIN)));
    trial.width = Math.max(...trial.rows.map(rowWidth), room - 2 * MARGIN);
    if (!best || trial.width < 0.95 * best.width) best = trial;
  }
  const { rows, routes, width } = best;
  placeCells(rows, width);
  const cells = rows.flat();
  const left = Math.min(...cells.map((cell) => cell.x - cell.width / 2));
  const right = Math.max(...cells.map((cell) => cell.x + cell.width / 2));
  let top = MARGIN;
  const cuts = [];
  for (const row of rows) {
    const bottom = top + Math.max(...row.map((cell) => cell.node?.height ?? 0));
    for (const cell of row) {
      Object.assign(cell, { x: cell.x + MARGIN + (width - left - right) / 2, top, bottom });
      if (cell.node) Object.assign(cell.node, { x: cell.x - cell.width / 2, y: top, row: cell.row });
    }
    top = bottom + ROW_GAP;
    cuts.push(bottom + 2);
  }
  routes.forEach((route, k) => {
    const down = route[1].row > route[0].row;
    const isTwoWay = route.length === 2 && routes.some((other) => other[0] === route[1] && other[1] === route[0]);
    const aside = isTwoWay ? (down ? -1 : 1) * Math.min(32, route[0].width / 5, route[1].width / 5) : 0;
    const inside = (cell, x) => Math.max(cell.x - cell.width / 2 + 6, Math.min(cell.x + cell.width / 2 - 6, x));
    const at = (cell, other) => (aside ? inside(cell, anchor(cell, other) + aside) : anchor(cell, other));
    arrows[k].hops = route.slice(1).map((cell, hop) => ({
      start: [at(route[hop], cell), down ? route[hop].bottom : route[hop].top],
      end: [at(cell, route[hop]), down ? cell.top : cell.bottom],
    }));
  });
  return { width: width + 2 * MARGIN, height: top - ROW_GAP + MARGIN, cuts };
}

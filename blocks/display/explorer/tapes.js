// Running a block's tape: forwards for its values and tangents, and backwards for its adjoints.

const SHOWN_ENTRIES = 6; // of a node that is an array

// The product of the chain rule. Zero wins over infinity and NaN, so an unused branch adds nothing.
function times(a, b) {
  return a === 0 || b === 0 ? 0 : a * b;
}

function sum(numbers) {
  return numbers.reduce((total, number) => total + number, 0);
}

function smallerShare(a, b) {
  return (Number(a < b) + Number(a <= b)) / 2;
}

function dot(factors) {
  const left = factors.slice(0, factors.length / 2);
  const right = factors.slice(left.length);
  return [sum(left.map((factor, k) => factor * right[k])), [...right, ...left]];
}

// The commonest rows of ceo/tape/operations.py. Each gives the value, and the slope by each argument.
const OPERATIONS = {
  add: ([a, b]) => [a + b, [1, 1]],
  subtract: ([a, b]) => [a - b, [1, -1]],
  multiply: ([a, b]) => [a * b, [b, a]],
  times: ([a, b]) => [times(a, b), [b, a]],
  divide: ([a, b]) => [a / b, [1 / b, -times(a / b, 1 / b)]],
  negative: ([x]) => [-x, [-1]],
  dot,
  copy: ([x]) => [x, [1]],
  exp: ([x]) => [Math.exp(x), [Math.exp(x)]],
  log: ([x]) => [Math.log(x), [1 / x]],
  sqrt: ([x]) => [Math.sqrt(x), [0.5 / Math.sqrt(x)]],
  abs: ([x]) => [Math.abs(x), [Math.sign(x)]],
  minimum: ([a, b]) => [Math.min(a, b), [smallerShare(a, b), smallerShare(b, a)]],
  maximum: ([a, b]) => [Math.max(a, b), [smallerShare(b, a), smallerShare(a, b)]],
  where: ([test, a, b]) => (test !== 0 ? [a, [0, 1, 0]] : [b, [0, 0, 1]]),
  stop_gradient: ([x]) => [x, [0]],
  less: ([a, b]) => [Number(a < b), [0, 0]],
  less_equal: ([a, b]) => [Number(a <= b), [0, 0]],
  equal: ([a, b]) => [Number(a === b), [0, 0]],
  and: ([a, b]) => [Number(a !== 0 && b !== 0), [0, 0]],
  or: ([a, b]) => [Number(a !== 0 || b !== 0), [0, 0]],
  not: ([x]) => [Number(x === 0), [0]],
};

// The unknowns u of a root of r(u, p) = 0, each with its slopes by p. Those are -inverse(r_u) r_p.
function solvedRoot(data, rule, parameters, take) {
  const count = rule.outputs.length;
  const unknowns = take(count);
  const inverse = unknowns.map(() => take(count));
  const { slopes } = linearised(data, rule, [...unknowns, ...parameters], take);
  return unknowns.map((unknown, k) => {
    const adjoints = sweptBack(
      rule,
      slopes,
      inverse[k].map((entry) => -entry),
    );
    return [unknown, adjoints.slice(count, count + parameters.length)];
  });
}

// The value of each node, and its slope by each of its arguments. `take` yields the numbers that are given.
function linearised(data, tape, inputs, take) {
  const values = [];
  const slopes = [];
  const roots = new Map();
  tape.nodes.forEach((node, k) => {
    const args = (node.args ?? []).map((argument) => values[argument]);
    if (node.kind === "input") [values[k], slopes[k]] = [inputs[k], []];
    else if (node.kind === "constant") [values[k], slopes[k]] = [Number(node.value), []];
    else if (node.kind === "given") [values[k], slopes[k]] = [take(1)[0], take(args.length)];
    else if (node.kind === "root") {
      if (node.index === 0) roots.set(k, solvedRoot(data, data.tapes[node.rule], args, take));
      [values[k], slopes[k]] = roots.get(node.first ?? k)[node.index];
    } else [values[k], slopes[k]] = OPERATIONS[node.name](args);
  });
  return { values, slopes };
}

function sweptBack(tape, slopes, seeds) {
  const adjoints = tape.nodes.map(() => 0);
  tape.outputs.forEach((node, k) => (adjoints[node] += seeds[k]));
  for (let k = tape.nodes.length - 1; k >= 0; k--) {
    tape.nodes[k].args?.forEach((argument, place) => (adjoints[argument] += times(adjoints[k], slopes[k][place])));
  }
  return adjoints;
}

function sweptForward(tape, slopes, directions) {
  const tangents = [];
  tape.nodes.forEach((node, k) => {
    const terms = (node.args ?? []).map((argument, place) => times(tangents[argument], slopes[k][place]));
    tangents[k] = node.kind === "input" ? directions[k] : sum(terms);
  });
  return tangents;
}

function numbersAt(data, start, count) {
  return start === null || start === undefined ? null : [...data.numbers.subarray(start, start + count)];
}

function reader(data, start) {
  let next = start;
  return (count) => numbersAt(data, (next += count) - count, count);
}

// The numbers of a tape at one point. `values` and `adjoints` have a short array for each node.
function traceOf(data, shape, point) {
  const tape = data.tapes[shape.tape];
  const results = shape.ports.filter((port) => port.column >= shape.arguments);
  const seeds = numbersAt(data, point.seeds, sum(results.map((port) => port.size)));
  if (!tape.scalar) {
    const byNode = (start) => {
      const take = reader(data, start);
      return start === null ? null : tape.nodes.map((node) => take(Math.min(node.size ?? 1, SHOWN_ENTRIES)));
    };
    return { seeds, values: byNode(point.values), adjoints: byNode(point.adjoints) };
  }
  const inputs = numbersAt(data, point.inputs, shape.arguments);
  const { values, slopes } = linearised(data, tape, inputs, reader(data, point.given));
  const adjoints = seeds && sweptBack(tape, slopes, seeds);
  return { seeds, slopes, values: values.map((value) => [value]), adjoints: adjoints?.map((adjoint) => [adjoint]) };
}

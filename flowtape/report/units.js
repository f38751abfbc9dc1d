"use strict";
// Numbers in the chosen units. An element with `data-unit` holds a number if it has `data-value`, and else
// the name of that unit.
const unitsBox = document.getElementById("units");
const MEASURES = JSON.parse(unitsBox?.dataset.measures ?? "{}"); // by system and unit: [label, size, zero]

function measureOf(unit) {
  return MEASURES[document.body.dataset.chosen]?.[unit] ?? [unit, 1, 0];
}

// As `number_text` in Python.
function numberText(value, digits = 6) {
  const size = Math.abs(value);
  if (size >= 10 ** (digits - 1) && size < 1e12) return value.toFixed(0);
  if (value > 0.999 && value < 1 - 1e-9) digits = Math.max(digits, 1 - Math.floor(Math.log10(1 - value)));
  const [mantissa, power] = value.toExponential(digits - 1).split("e").map(Number);
  if (power >= -4 && power < digits) return String(Number(value.toPrecision(digits)));
  return `${mantissa}e${power < 0 ? "-" : "+"}${String(Math.abs(power)).padStart(2, "0")}`;
}

// With all its digits, or NaN if the element holds no finite number.
function shownValue(element) {
  const [, size, zero] = measureOf(element.dataset.unit);
  return Number(element.dataset.value) / size + zero;
}

function convert(root) {
  if (!unitsBox) return;
  for (const element of root.querySelectorAll("[data-unit]")) {
    const { unit, value, digits } = element.dataset;
    if (value === undefined) element.textContent = measureOf(unit)[0];
    else if (Number.isFinite(shownValue(element))) element.textContent = numberText(shownValue(element), Number(digits ?? 6));
  }
}

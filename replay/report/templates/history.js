const DATA = JSON.parse(document.getElementById("data").textContent);
const choice = document.getElementById("cell");
const numbers = DATA.cells.map(cell => cell.cell);
const timeAxis = DATA.dated
  ? {type: "date"}
  : {title: {text: "Run, in the order given"}, range: [0.5, DATA.runs.length + 0.5], tickformat: "d", zeroline: false};
const scaled = (values, scale) => values.map(value => value === null ? null : scale * value);

// Measurements as dots with two standard deviations. There is no trace where none is known.
function dots(x, y, std, name, colour, text) {
  if (!y.some(value => value !== null)) return [];
  const error_y = std && {array: scaled(std, 2), color: GREY + "99", thickness: 1, width: 0};
  const hovertemplate = "%{y:.4~g}" + (text ? " · %{text}" : "") + "<extra></extra>";
  return [{x, y, name, text, error_y, mode: "markers", marker: {color: colour, size: 7}, hovertemplate}];
}

function byRun(series, pick, scale, name) {
  const x = series.run.map(run => DATA.time[run]), names = series.run.map(run => DATA.runs[run]);
  return dots(x, scaled(pick(series.value), scale), scaled(pick(series.std), scale), name, BLUE, names);
}

function describe(cell) {
  const figure = (label, key, scale, digits, unit) => cell[key] === null
    ? `${label} not measured`
    : `${label} ${(scale * cell[key]).toFixed(digits)} ± ${(2 * scale * cell[key + "_std"]).toFixed(digits)}${unit}`;
  return (cell.segment ? `In segment ${cell.segment}. ` : "") + "Against the median cell: " + [
    figure("capacity", "relative_capacity", 100, 1, "%"),
    figure("resistance", "relative_resistance", 100, 0, "%"),
    figure("SOC at half charge", "soc_offset", 100, 1, " points"),
  ].join(", ") + ".";
}

function selectCell(cell) {
  const own = rows => rows.map(row => row[cell - 1]);
  const rests = DATA.rests, names = rests.run.map(run => DATA.runs[run]);
  choice.value = cell;
  document.getElementById("cell-figures").textContent = describe(DATA.cells[cell - 1]);

  const [slope, offset, soc] = ["slope", "offset", "soc"].map(key => DATA.line[key][cell - 1]);
  const ends = [Math.min(...rests.soc), Math.max(...rests.soc)];
  const fitted = slope === null ? null : ends.map(end => 100 * (offset + slope * (end - soc)));
  draw(document.getElementById("swing"), [
    ...dots(scaled(rests.soc, 100), scaled(own(rests.offset), 100), null, "Rests", BLUE, names),
    ...line(scaled(ends, 100), fitted, "Fitted", RED),
  ], {
    showlegend: false, xaxis: {title: {text: "The median cell's SOC, %"}, range: [0, 105]},
    yaxis: {title: {text: `Cell ${cell} above it, points`}, autorangeoptions: {include: [-2, 2]}},
  });

  const balance = dots(rests.time, scaled(own(rests.remainder), 100), null, "SOC offset, less what capacity explains", BLUE, names);
  stack(document.getElementById("trend"), timeAxis, [
    {title: "SOC, points", traces: balance, include: [-2, 2]},
    {title: "Capacity, %", traces: byRun(DATA.capacities, own, 100, "Capacity, over a group of runs"), include: [95, 105]},
    {title: "Resistance, %", traces: byRun(DATA.resistances, own, 100, "Resistance"), include: [90, 110]},
  ], 170);
}

function drawCells() {
  const colours = numbers.map(cell => DATA.marked.includes(cell) ? RED : BLUE);
  const panel = (title, name, key, include) => {
    const column = field => scaled(DATA.cells.map(cell => cell[field]), 100);
    return {title, include, traces: dots(numbers, column(key), column(key + "_std"), name, colours)};
  };
  const element = document.getElementById("cells");
  const grid = DATA.segment_cells ? {tick0: 0, dtick: DATA.segment_cells} : {};
  stack(element, {title: {text: "Cell"}, range: [0, numbers.length + 1], tickformat: "d", zeroline: false, ...grid}, [
    panel("Capacity, %", "Capacity", "relative_capacity", [95, 105]),
    panel("Resistance, %", "Resistance", "relative_resistance", [90, 110]),
    panel("SOC, points", "SOC at half charge", "soc_offset", [-2, 2]),
  ]);
  onPick(element, point => selectCell(point.x));
}

function drawPack() {
  const panel = (title, name, series) => ({title, traces: series ? byRun(series, values => values, 1, name) : []});
  stack(document.getElementById("pack"), timeAxis, [
    panel("Capacity, Ah", "Capacity", DATA.capacity_ah),
    panel("Resistance, mΩ", "Resistance", DATA.resistance_mohm),
  ]);
}

if (choice) {
  for (const cell of numbers) choice.add(new Option(cell, cell));
  choice.addEventListener("change", () => selectCell(Number(choice.value)));
  for (const button of document.querySelectorAll("button[data-cell]")) {
    button.addEventListener("click", () => {
      selectCell(Number(button.dataset.cell));
      document.getElementById("detail").scrollIntoView();
    });
  }
  drawCells();
  selectCell(DATA.first_cell);
}
if (document.getElementById("pack")) drawPack();

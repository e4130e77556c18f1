// report.html's maps of every cell and thermistor, and its plots of one cell.
const UNKNOWN_COLOUR = "#c9ced6";
const FAULTY_COLOUR = "#3b1a4a";
const HEAT = [[0, "#fff7d6"], [0.5, "#f0a050"], [1, "#a32200"]];
const counting = count => Array.from({length: count}, (_, i) => i + 1);

// Rows of time, each with a value for every cell or sensor.
function grid(group, key, scale) {
  const flat = unpack(group[key], scale);
  if (!flat) return null;
  const width = flat.length / group.time_s.length;
  return group.time_s.map((_, t) => flat.slice(t * width, (t + 1) * width));
}

const estimateTime = DATA.estimates.time_s;
const estimate = (key, scale) => grid(DATA.estimates, key + ":last", scale);
const CELL = {
  soc: estimate("soc", 100),
  socStd: estimate("soc_std", 100),
  resistance: estimate("resistance_ohm", 1000),
  resistanceStd: estimate("resistance_std_ohm", 1000),
  capacity: estimate("capacity_ah"),
  capacityStd: estimate("capacity_std_ah"),
  lowest: grid(DATA.voltages, "voltage_v:min"),
  highest: grid(DATA.voltages, "voltage_v:max"),
};
const FAULTY = grid(DATA.estimates, "faulty:max");
const SENSOR = estimate("sensor_c");
const SENSOR_FAULTY = grid(DATA.estimates, "sensor_faulty:max");
const MEDIANS = {};
const medians = key => MEDIANS[key] ??= CELL[key]?.map(median);

// A view is one map. `rows` name its rows, and `faulty` is on the times of the estimates.
// `least` is the narrowest half-range of the colours. Without it, a healthy pack's noise would look alarming.
function cellView(key, title, unit, least, against, highIsBad = false) {
  if (!CELL[key] || DATA.cells < 2) return null;
  const build = () => {
    const middle = medians(key);
    const z = CELL[key].map((row, t) => row.map(value => value === null ? null : against(value, middle[t])));
    const [low = 0, high = 0] = extent(z.slice(z.length >> 3).flat());  // the first estimates are still settling
    const reach = Math.max(least, highIsBad ? high : -low, (highIsBad ? -low : high) / 3);
    const colours = highIsBad ? DIVERGING.map(([at, colour]) => [1 - at, colour]).reverse() : DIVERGING;
    return {z, colours, range: [-reach, reach]};
  };
  const edges = (key === "lowest" ? DATA.voltages : DATA.estimates).edges_s;
  const rows = counting(DATA.cells).map(cell => `Cell ${cell}`);
  return {title, heading: `${title} of each cell against the median cell, ${unit}`, unit, edges, rows, faulty: FAULTY, isOfCells: true, build};
}

// Cells are shown only where the pack file gives each its sensor. Otherwise the thermistors themselves are.
function temperatureView() {
  if (!SENSOR) return null;
  const isOfCells = DATA.cells > 1 && DATA.sensor_of_cell.length > 0 && DATA.sensors.every((_, i) => DATA.sensor_of_cell.includes(i));
  const wasHeard = sensor => SENSOR.some((row, t) => row[sensor] !== null || SENSOR_FAULTY?.[t][sensor] > 0.5);
  const sensors = isOfCells ? DATA.sensor_of_cell : DATA.sensors.map((_, i) => i).filter(wasHeard);
  const picked = values => values?.map(row => sensors.map(sensor => row[sensor] ?? null));
  const build = () => {
    const z = picked(SENSOR);
    const [low, high] = extent(z.flat());
    return {z, colours: HEAT, range: [low, Math.max(high, low + 5)]};
  };
  const rows = sensors.map((sensor, i) => isOfCells ? `Cell ${i + 1}, ${DATA.sensors[sensor] ?? "no sensor"}` : DATA.sensors[sensor]);
  const heading = isOfCells ? "Each cell's thermistor, °C" : "Each thermistor, °C";
  return {title: "Temperature", heading, unit: "°C", edges: DATA.estimates.edges_s, rows, faulty: picked(SENSOR_FAULTY), isOfCells, build};
}

const percentAbove = (value, middle) => 100 * (value / middle - 1);
const VIEWS = Object.fromEntries(Object.entries({
  soc: cellView("soc", "SOC", "points", 3, (value, middle) => value - middle),
  lowest: cellView("lowest", "Lowest voltage", "mV", 40, (value, middle) => 1000 * (value - middle)),
  resistance: cellView("resistance", "Resistance", "%", 20, percentAbove, true),
  capacity: cellView("capacity", "Capacity", "%", 5, percentAbove),
  temperature: temperatureView(),
}).filter(([, view]) => view));
let shownView = null;

// Thermistors are labelled by the part of their names in which they differ.
function rowTicks(view) {
  if (view.isOfCells) return {tickformat: "d", dtick: view.rows.length < 12 ? 1 : undefined};
  const names = view.rows.map(plainText);
  let shared = names[0].match(/^\D*/)[0];
  while (!names.every(name => name.startsWith(shared))) shared = shared.slice(0, -1);
  const numbers = names.map(name => name.slice(shared.length).match(/\d+/g)?.join(".").slice(-6));
  const tickvals = counting(names.length).filter(row => (row - 1) % Math.ceil(names.length / 16) === 0);
  return {tickvals, ticktext: tickvals.map(row => numbers[row - 1] ?? String(row))};
}

function writeKey(view, colours, range, hasFaults) {
  const key = byId("map-key");
  const patch = (background, className = "key") => make("span", key, {className}).style.background = background;
  const amount = value => `${value > 0 && range[0] < 0 && view.unit !== "°C" ? "+" : ""}${value.toFixed(0)}`;
  key.replaceChildren(`${amount(range[0])} `);
  patch(`linear-gradient(to right, ${colours.map(([, colour]) => colour)})`, "key scale");
  key.append(` ${amount(range[1])} ${view.unit}${view.unit === "°C" ? "" : ", and orange is worse"}. `);
  patch(UNKNOWN_COLOUR);
  key.append(" Unknown. ");
  if (hasFaults) {
    patch(FAULTY_COLOUR);
    key.append(" Faulty sensing. ");
  }
  if (view.isOfCells) make("span", key, {className: "screen-only", textContent: "Click a cell to see it."});
}

function drawMap(name) {
  const view = shownView = VIEWS[name];
  for (const button of byId("views").children) button.ariaPressed = button.dataset.view === name;
  const {z, colours, range} = view.build();
  const y = counting(view.rows.length);
  const map = {type: "heatmap", y, showscale: false, hoverongaps: false};
  const byRow = values => y.map(row => values.map(moment => moment[row - 1]));
  const names = edges => view.rows.map(row => edges.slice(1).map(() => row));
  const traces = [{
    ...map, x: view.edges, z: byRow(z), text: names(view.edges), colorscale: colours, zmin: range[0], zmax: range[1],
    hovertemplate: `%{text}: %{z:.1f} ${view.unit}<extra></extra>`,
  }];
  const hasFaults = view.faulty?.some(row => row.some(value => value > 0.5));
  if (hasFaults) {
    traces.push({
      ...map, x: DATA.estimates.edges_s, z: byRow(view.faulty).map(row => row.map(value => value > 0.5 ? 1 : null)),
      text: names(DATA.estimates.edges_s),
      colorscale: [[0, FAULTY_COLOUR], [1, FAULTY_COLOUR]], meta: "faulty", hovertemplate: "%{text}: faulty sensing<extra></extra>",
    });
  }
  const isClear = (cell, i) => DATA.marked.slice(0, i).every(other => Math.abs(other - cell) > DATA.cells / 40);
  const annotations = (view.isOfCells ? DATA.marked.filter(isClear) : []).map(cell => ({
    x: 1, xref: "paper", xanchor: "right", y: cell, text: `◂ ${cell}`, showarrow: false, font: {size: 10}, bgcolor: "#fff", borderpad: 0,
  }));
  draw(byId("heat-map"), traces, {
    annotations,
    title: {text: view.heading}, height: Math.min(Math.max(3.4 * y.length, 200), 640) + 30, plot_bgcolor: UNKNOWN_COLOUR,
    xaxis: RUN_TIME, yaxis: {range: [y.length + 0.5, 0.5], showgrid: false, zeroline: false, ...rowTicks(view)},
  });
  writeKey(view, colours, range, hasFaults);
}

function selectCell(cell) {
  const own = key => CELL[key]?.map(row => row[cell - 1]);
  const middle = key => DATA.cells > 2 ? line(estimateTime, medians(key), "Median cell", GREY, {width: 1.2}) : [];
  const name = DATA.representative ? "The cell" : `Cell ${cell}`;
  const isKnown = key => own(key)?.some(value => value !== null);
  const panel = (title, key) => ({
    title, traces: isKnown(key) ? [...uncertain(estimateTime, own(key), own(key + "Std"), name, BLUE), ...middle(key)] : [],
  });
  const time = DATA.voltages.time_s;
  const medianVoltage = DATA.cells > 2 && isKnown("lowest") ? peaks(time, medians("lowest"), medians("highest"), "Median cell", GREY, "lowest") : [];
  byId("cell").value = cell;
  byId("cell-figures").textContent = DATA.endings[cell - 1];
  byId("cell-sensing").textContent = DATA.sensing[cell] ?? "";
  byId("cell-sensing").hidden = !DATA.sensing[cell];
  stack(byId("cell-plots"), RUN_TIME, [
    {title: "Voltage, V", include: DATA.rules.lowest_cell_voltage.limit, traces: [
      ...medianVoltage,
      ...peaks(time, own("lowest"), own("highest"), name, BLUE, "lowest"),
      ...limitLine(DATA.rules.lowest_cell_voltage.limit),
      ...nearLimit("highest_cell_voltage", 0.01),
    ]},
    panel("SOC, %", "soc"),
    panel("Capacity, Ah", "capacity"),
    panel("Resistance, mΩ", "resistance"),
  ], 150);
}

function goToCell(cell) {
  selectCell(cell);
  byId("detail").scrollIntoView();
}

for (const cell of counting(DATA.cells)) byId("cell").add(new Option(DATA.sensing[cell] ? `${cell} (faulty sensing)` : cell, cell));
byId("cell").addEventListener("change", event => selectCell(Number(event.target.value)));
for (const button of document.querySelectorAll("[data-cell]")) {
  const warning = DATA.sensing[button.dataset.cell];
  if (warning) Object.assign(button, {className: "faulty", title: warning}).append(" ⚠");
  button.addEventListener("click", () => goToCell(Number(button.dataset.cell)));
}
if (byId("maps")) {
  for (const [name, view] of Object.entries(VIEWS)) {
    make("button", byId("views"), {textContent: view.title, onclick: () => drawMap(name)}).dataset.view = name;
    byId("views").append(" ");
  }
  const [first] = Object.keys(VIEWS);
  byId("maps").hidden = !first;
  if (first) drawMap(first);
  onPick(byId("heat-map"), point => shownView.isOfCells && goToCell(point.y));
}
selectCell(DATA.first_cell);

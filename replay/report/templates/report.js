const DATA = JSON.parse(document.getElementById("data").textContent);
const numbers = Array.from({length: DATA.cells}, (_, i) => i + 1);

const timeAxis = RUN_TIME;
const time = DATA.time_s, cellTime = DATA.cell_time_s;
const pack = (key, scale) => unpack(DATA.pack[key], scale);

// Rows of time, each with a value for every cell.
function grid(key, scale) {
  const flat = unpack(DATA.cell[key], scale);
  return flat && cellTime.map((_, t) => flat.slice(t * DATA.cells, (t + 1) * DATA.cells));
}
const CELL = {
  soc: grid("soc:last", 100), socStd: grid("soc_std:last", 100),
  lowest: grid("voltage_v:min"), highest: grid("voltage_v:max"), temperature: grid("temperature_c:max"),
  resistance: grid("resistance_ohm:last", 1000), resistanceStd: grid("resistance_std_ohm:last", 1000),
  capacity: grid("capacity_ah:last"), capacityStd: grid("capacity_std_ah:last"),
};
const MEDIAN = Object.fromEntries(Object.entries(CELL).map(([key, rows]) => [key, rows && rows.map(median)]));

// Draw both the least and the greatest value of each bucket, so that thinning loses no peak.
function peaks(x, low, high, name, colour) {
  return line(x.flatMap(t => [t, t]), low && low.flatMap((value, i) => [value, high[i]]), name, colour, {width: 1});
}
const packPeaks = (key, name, colour, scale) => peaks(time, pack(key + ":min", scale), pack(key + ":max", scale), name, colour);

// A limit is drawn only if the run came near it, so that it does not flatten the data.
function limit(rule, near, scale = 1) {
  const {limit, worst} = DATA.rules[rule];
  if (worst === null || Math.abs(limit - worst) > near * limit) return [];
  return line([time[0], time.at(-1)], [scale * limit, scale * limit], "Limit", BLACK, {dash: "dot", width: 1})
    .map(trace => ({...trace, meta: "limit", hovertemplate: null, hoverinfo: "skip"}));
}

function drawRun() {
  const small = Math.abs(DATA.rules.power.worst ?? 1) < 0.5, scale = small ? 1000 : 1, kilo = small ? "" : "k";
  stack(byId("run"), timeAxis, [
    {title: `Power, ${kilo}W`, traces: [...packPeaks("power_kw", "Power", BLUE, scale), ...limit("power", 0.3, scale)]},
    {title: "SOC, %", traces: [
      ...band(time, pack("soc_min:last", 100), pack("soc_max:last", 100), "Lowest to highest cell", BLUE),
      ...line(time, pack("soc:last", 100), "Pack", BLUE),
      ...line(time, pack("bms_soc:last", 100), "The BMS's own", RED, {dash: "dash"}),
    ]},
    {title: "Cell voltage, V", traces: [
      ...line(time, pack("cell_voltage_max_v:max"), "Highest", SKY, {width: 1}),
      ...line(time, pack("cell_voltage_min_v:min"), "Lowest", RED, {width: 1}), ...limit("lowest_cell_voltage", 0.2),
    ]},
    {title: "Temperature, °C", traces: [
      ...line(time, pack("temperature_max_c:max"), "Hottest sensor", RED),
      ...line(time, pack("temperature_forecast_c:last"), "Forecast for the flag", GREY, {dash: "dash"}), ...limit("temperature", 0.3),
    ]},
  ], 170);
  stack(byId("energy"), timeAxis, [
    {title: `Energy, ${kilo}Wh`, traces: [
      ...uncertain(time, pack("energy_left_kwh:last", scale), pack("energy_left_std_kwh:last", scale), "Left until cut-off", BLUE),
      ...line(time, pack("energy_kwh:last", scale), "Drawn", GREY, {dash: "dash"}),
      ...uncertain(time, pack("finish_margin_kwh:last", scale), pack("finish_margin_std_kwh:last", scale), "Margin at the flag", RED),
    ]},
    {title: `Power, ${kilo}W`, traces: [
      ...line(time, pack("discharge_limit_2s_kw:min", scale), "Limit for 2 s", SKY),
      ...line(time, pack("discharge_limit_10s_kw:min", scale), "Limit for 10 s", BLUE),
      ...line(time, pack("charge_limit_10s_kw:min", -scale), "Regeneration limit for 10 s", GREEN),
      ...line(time, pack("target_power_kw:last", scale), "Mean that just finishes", RED, {dash: "dash"}),
    ]},
    {title: "Margin, mV", traces: line(time, pack("modelled_plating_margin_v:min", 1000), "Modelled margin to lithium plating", PURPLE)},
  ], 210);
}

// `least` is the narrowest half-range of the colour scale. Without it, a healthy pack's noise would look alarming.
const VIEWS = {
  soc: {unit: "points", least: 3, against: (value, middle) => value - middle},
  lowest: {unit: "mV", least: 40, against: (value, middle) => 1000 * (value - middle)},
  resistance: {unit: "%", least: 20, against: (value, middle) => 100 * (value / middle - 1), highIsBad: true},
  capacity: {unit: "%", least: 5, against: (value, middle) => 100 * (value / middle - 1)},
  temperature: {unit: "°C"},
};

async function drawHeatMap(key) {
  const view = VIEWS[key], element = byId("heat-map");
  for (const button of document.querySelectorAll("[data-view]")) button.setAttribute("aria-pressed", button.dataset.view === key);
  const z = CELL[key].map((row, t) => row.map(value => value === null || !view.against ? value : view.against(value, MEDIAN[key][t])));
  const reach = z.reduce((most, row) => row.reduce((most, value) => Math.max(most, Math.abs(value)), most), view.least);
  const colours = view.against ? {colorscale: DIVERGING, reversescale: Boolean(view.highIsBad), zmin: -reach, zmax: reach} : {colorscale: "Cividis"};
  const trace = {
    type: "heatmap", x: cellTime, y: numbers, z, transpose: true, ...colours, hoverongaps: false,
    colorbar: {title: {text: view.unit}, thickness: 14, xpad: 40}, hovertemplate: `Cell %{y}: %{z:.1f} ${view.unit}<extra></extra>`,
  };
  const marks = DATA.marked.slice(0, 5).map(cell => ({x: 1, xref: "paper", xanchor: "left", y: cell, text: `◂${cell}`, showarrow: false, font: {size: 11}}));
  await draw(element, [trace], {
    height: Math.min(Math.max(3.4 * DATA.cells, 220), 640) + 60, plot_bgcolor: "#c9ced6", annotations: marks,
    xaxis: timeAxis,
    yaxis: {title: {text: "Cell"}, autorange: "reversed", showgrid: false, zeroline: false, tickformat: "d", dtick: DATA.cells < 12 ? 1 : undefined},
  });
}

function selectCell(cell, scroll) {
  const own = key => CELL[key] && CELL[key].map(row => row[cell - 1]);
  const others = key => DATA.cells > 2 ? line(cellTime, MEDIAN[key], "Median cell", GREY, {dash: "dash"}) : [];
  const panel = (title, key) => ({title, traces: [...uncertain(cellTime, own(key), own(key + "Std"), `Cell ${cell}`, BLUE), ...others(key)]});
  byId("cell").value = cell;
  stack(byId("detail-left"), timeAxis, [
    panel("SOC, %", "soc"), {title: "Voltage, V", traces: peaks(cellTime, own("lowest"), own("highest"), `Cell ${cell}`, BLUE)},
  ]);
  stack(byId("detail-right"), timeAxis, [panel("Capacity, Ah", "capacity"), panel("Resistance, mΩ", "resistance")]);
  byId("cell-figures").textContent = DATA.endings[cell - 1];
  if (scroll) byId("detail").scrollIntoView({behavior: "smooth"});
}

for (const cell of numbers) byId("cell").add(new Option(cell, cell));
byId("cell").addEventListener("change", event => selectCell(Number(event.target.value)));
for (const button of document.querySelectorAll("[data-cell]")) button.addEventListener("click", () => selectCell(Number(button.dataset.cell), true));
for (const button of document.querySelectorAll("[data-view]")) {
  button.hidden = !CELL[button.dataset.view];
  button.addEventListener("click", () => drawHeatMap(button.dataset.view));
}
onPick(byId("heat-map"), point => selectCell(point.y, true));
drawRun();
if (byId("heat-map") && CELL.soc) drawHeatMap("soc");
selectCell(DATA.first_cell);

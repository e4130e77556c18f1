// report.html's plots of the whole pack.
const DATA = JSON.parse(byId("data").textContent);
const peakTime = DATA.peaks.time_s;
const slowTime = DATA.slow.time_s;
const peak = (key, scale) => unpack(DATA.peaks[key], scale);
const slow = (key, scale) => unpack(DATA.slow[key], scale);
RUN_TIME.range = [Math.min(0, slowTime[0]), slowTime.at(-1)];

// A bench pack reads better in W and Wh.
const [KILO, KILO_SCALE] = DATA.is_small ? ["", 1000] : ["k", 1];

// Draw both the least and the greatest value of each bucket, so that thinning loses no peak.
function peaks(x, low, high, name, colour, meta) {
  const isFalling = i => (low[i + 1] ?? low[i]) + (high[i + 1] ?? high[i]) < (low[i - 1] ?? low[i]) + (high[i - 1] ?? high[i]);
  const both = low && low.flatMap((value, i) => isFalling(i) ? [high[i], value] : [value, high[i]]);
  return line(x.flatMap(time => [time, time]), both, name, colour, {width: 1}, {meta});
}

// What a faulty sensor read is drawn apart, so that nobody takes it for the car's.
function load(key, name, scale) {
  const doubted = peak("current_doubted:max");
  const part = (keep, wanted) => peak(`${key}:${keep}`, scale)?.map((value, i) => doubted[i] > 0.5 === wanted ? value : null);
  const drawn = (wanted, label, colour) => peaks(peakTime, part("min", wanted), part("max", wanted), label, colour, "largest");
  return [...drawn(false, name, BLUE), ...drawn(true, "While the sensor was faulty", GREY)];
}

function limitLine(value) {
  const name = `Limit, ${Number(value.toPrecision(4))}`;
  return line(RUN_TIME.range, [value, value], name, BLACK, {dash: "dot", width: 1}, {meta: "limit", hoverinfo: "skip"});
}

// A limit is drawn only if the run came near it, so that it does not flatten the data.
function nearLimit(rule, near, scale = 1) {
  const {limit, worst} = DATA.rules[rule];
  const isNear = worst !== null && (Math.abs(limit - worst) <= near * limit || DATA.rules[rule].kept === false);
  return isNear ? limitLine(scale * limit) : [];
}

// Say for each bucket which cell or sensor read its extreme.
function sources(group, key, nameOf) {
  return unpack(group[key + ":source"])?.map(number => Math.round(number) ? nameOf(Math.round(number)) : "");
}

function voltagePanel() {
  const cells = key => DATA.cells > 1 ? sources(DATA.peaks, key, cell => `cell ${cell}`) : undefined;
  const extreme = (key, name, colour, meta) => line(peakTime, peak(key), name, colour, {width: 1}, {meta, text: cells(key)});
  const only = DATA.representative === "pack voltage" ? "Mean cell" : "Lowest";
  return {title: "Cell voltage, V", traces: [
    ...DATA.cells > 1 ? extreme("cell_voltage_v:max", "Highest", SKY, "highest") : [],
    ...extreme("cell_voltage_v:min", only, RED, "lowest"),
    ...nearLimit("lowest_cell_voltage", 0.3),
    ...nearLimit("highest_cell_voltage", 0.01),
  ]};
}

function socPanel() {
  const soc = key => slow(key + ":last", 100);
  const cells = DATA.cells === 1 ? line(slowTime, soc("soc_median"), "Estimated", BLUE) : [
    ...band(slowTime, soc("soc_min"), soc("soc_max"), "All cells", BLUE),
    ...line(slowTime, soc("soc_median"), "Median cell", BLUE),
    ...line(slowTime, soc("soc_min"), "Lowest cell", RED),
    ...line(slowTime, soc("soc"), "Usable charge", GREEN, {dash: "dot"}),
  ];
  const middle = median(soc("soc_median") ?? []);
  return {title: "SOC, %", include: middle === null ? undefined : [middle - 1, middle + 1], traces: [...cells, ...line(slowTime, soc("bms_soc"), "The BMS's own", GREY, {dash: "dash"})]};
}

function temperaturePanel() {
  const text = sources(DATA.slow, "temperature_c:max", sensor => DATA.sensors[sensor - 1]);
  const forecast = [slow("temperature_forecast_c:last"), slow("temperature_forecast_std_c:last")];
  const hottest = DATA.rules.temperature.worst;
  return {title: "Temperature, °C", include: hottest === null ? undefined : [hottest - 2, hottest + 1], traces: [
    ...uncertain(slowTime, ...forecast, "Forecast for the flag", GREY),
    ...line(slowTime, slow("temperature_c:max"), "Hottest sensor", RED, {}, {meta: "highest", text}),
    ...nearLimit("temperature", 0.3),
  ]};
}

stack(byId("run"), RUN_TIME, [
  {title: `Power, ${KILO}W`, include: [0, 1], traces: [...load("power_kw", "Power", KILO_SCALE), ...nearLimit("power", 0.3, KILO_SCALE)]},
  {title: "Current, A", include: [0, 1], traces: [...load("current_a", "Current"), ...nearLimit("current", 0.3)]},
  voltagePanel(),
  socPanel(),
  temperaturePanel(),
], 150);

byId("no-current").hidden = Boolean(DATA.peaks["current_a:max"]);

{
  const last = key => slow(key + ":last", KILO_SCALE);
  const least = (key, sign = 1) => slow(key + ":min", sign * KILO_SCALE);
  stack(byId("energy"), RUN_TIME, [
    {title: `Energy, ${KILO}Wh`, traces: [
      ...uncertain(slowTime, last("energy_left_kwh"), last("energy_left_std_kwh"), "Usable", BLUE),
      ...line(slowTime, last("energy_kwh"), "Drawn", GREY, {dash: "dash"}),
      ...uncertain(slowTime, last("finish_margin_kwh"), last("finish_margin_std_kwh"), "Forecast margin at the flag", RED),
    ]},
    {title: `Power, ${KILO}W`, traces: [
      ...line(slowTime, least("discharge_limit_2s_kw"), "Limit for 2 s", SKY),
      ...line(slowTime, least("discharge_limit_10s_kw"), "Limit for 10 s", BLUE),
      ...line(slowTime, least("charge_limit_10s_kw", -1), "Regeneration limit for 10 s", GREEN),
      ...line(slowTime, last("target_power_kw"), "Forecast mean that just finishes", RED, {dash: "dash"}),
    ]},
    {title: "Margin, mV", traces: line(slowTime, slow("modelled_plating_margin_v:min", 1000), "Modelled margin to lithium plating", PURPLE)},
  ], 190);
}

byId("all-events")?.addEventListener("click", event => {
  document.querySelector("#events .folded").classList.remove("folded");
  event.target.hidden = true;
});

// The track, coloured by power, and each lap's energy against its budget.
const {table, typical, track} = PART;
const LONGEST_STEP_M = 60;  // a longer one crosses a drop-out, and is not drawn
const [time, east, north, power] = ["time_s", "east_m", "north_m", "power_kw"].map(name => track && unpack(track[name]));

function wholePath() {
  const broken = values => values.flatMap((value, i) =>
    Math.hypot(east[i] - east[i - 1], north[i] - north[i - 1]) > LONGEST_STEP_M ? [null, value] : [value]);
  return {x: broken(east), y: broken(north), mode: "lines", line: {color: "#dde2e9", width: 1}, hoverinfo: "skip"};
}

// One scale for all laps, so that they can be compared. Regeneration is blue.
function powerScale() {
  const [lowest, highest] = extent([...power, 0, 0.001]);
  const zero = -lowest / (highest - lowest);
  const drawing = [[zero, "#c9ced6"], [zero + 0.4 * (1 - zero), "#f0a050"], [1, "#6b1f00"]];
  const colorbar = {thickness: 10, outlinewidth: 0, xpad: 2, ticksuffix: " kW"};
  return {cmin: lowest, cmax: highest, colorscale: zero > 0 ? [[0, "#004a7c"], ...drawing] : drawing, colorbar};
}

function drawMap(number) {
  const lap = table.find(each => each.lap === number);
  const within = (_, i) => power?.[i] != null && (!lap || time[i] >= lap.start_s && time[i] <= lap.start_s + lap.duration_s);
  const driven = !power ? [] : [{
    x: east.filter(within), y: north.filter(within), mode: "markers", customdata: time.filter(within),
    text: time.filter(within).map(time_s => runTime(time_s)), hovertemplate: "%{marker.color:.1f} kW at %{text}<extra></extra>",
    marker: {size: 8, color: power.filter(within), ...powerScale()},
  }];
  const gate = !track.gate_m ? [] : [{
    x: [track.gate_m[0]], y: [track.gate_m[1]], mode: "markers+text", text: ["gate"], textposition: "top center",
    marker: {symbol: "diamond-open", size: 14, color: BLACK}, hoverinfo: "skip",
  }];
  const axis = {zeroline: false, showgrid: false, ticksuffix: " m", nticks: 5};
  const which = lap ? ` in lap ${number}${number === typical ? ", a typical one" : ""}` : "";
  draw(byId("track-map"), [wholePath(), ...driven, ...gate], {
    title: {text: `Power on the track${which}. North is up.`}, showlegend: false, hovermode: "closest",
    xaxis: axis, yaxis: {...axis, scaleanchor: "x"},
  });
}

function choose(number) {
  if (!track) return;
  drawMap(number);
  for (const row of document.querySelectorAll("#lap-table [data-lap]")) row.classList.toggle("chosen", +row.dataset.lap === number);
}

if (table.length) {
  const bars = (name, colour, laps) => !laps.length ? [] : [{
    type: "bar", name, marker: {color: colour}, x: laps.map(lap => lap.lap), y: laps.map(lap => lap.energy_kwh), width: 0.8,
    hovertemplate: "Lap %{x}: %{y:.3f} kWh<extra></extra>",
  }];
  const budgets = table.map(lap => lap.budget_kwh);
  const hasBudget = budgets.some(budget => budget !== null);
  const most = extent([...table.map(lap => lap.energy_kwh), 0.001])[1];
  draw(byId("lap-energy"), [
    ...bars("Flying lap", BLUE, table.filter(lap => lap.kind === "flying")),
    ...bars("Other lap", GREY, table.filter(lap => lap.kind !== "flying")),
    ...line(table.map(lap => lap.lap), hasBudget && budgets, "Budget", BLACK, {shape: "hvh"}),
  ], {
    title: {text: "Energy of each lap, kWh"}, showlegend: true, barmode: "overlay",
    xaxis: {title: {text: "Lap"}, range: [table[0].lap - 0.6, table.at(-1).lap + 0.6], ...(table.length < 8 && {dtick: 1})},
    // The budget soars in the last laps of a race with energy to spare.
    yaxis: {range: [0, 1.4 * most]},
  });
  onPick(byId("lap-energy"), point => choose(point.x));
  for (const row of document.querySelectorAll("#lap-table [data-lap]")) {
    row.querySelector("td:first-child button")?.addEventListener("click", () => {
      choose(+row.dataset.lap);
      byId("track-map").scrollIntoView({block: "nearest"});
    });
  }
}
choose(typical);

// Two of a card's drives, laid over each other.
const PANELS = [
  {column: "power_kw", title: "Power, kW"},
  {column: "energy_kwh", title: "Energy drawn, kWh"},
  {column: "cell_voltage_min_v", title: "Lowest cell, V"},
  {column: "temperature_max_c", title: "Hottest sensor, °C"},
  {column: "soc_median", title: "Median cell's SOC, %", scale: 100},
];
const DISTANCE = {title: {text: "Distance, km"}};
const choices = [byId("first-drive"), byId("second-drive")];
const alignedBy = byId("aligned-by");

function across(drive) {
  if (alignedBy.value === "distance") return unpack(drive.curves.distance_km);
  const zero = alignedBy.value === "load" ? drive.loaded_s : 0;
  return unpack(drive.curves.time_s).map(time => time - zero);
}

function overlay() {
  const chosen = choices.map((choice, i) => {
    const drive = DRIVES[choice.selectedIndex];
    return {drive, x: across(drive), colour: [BLUE, RED][i]};
  });
  const panels = PANELS.map(({column, title, scale}) => ({
    title,
    traces: chosen.flatMap(({drive, x, colour}) => x ? line(x, unpack(drive.curves[column], scale), drive.name, colour) : []),
  }));
  stack(byId("curves"), alignedBy.value === "distance" ? DISTANCE : RUN_TIME, panels);
}

// Begin with the two that drew most.
const largest = [...DRIVES.keys()].sort((a, b) => DRIVES[b].energy_kwh - DRIVES[a].energy_kwh).slice(0, 2);
largest.sort((a, b) => a - b).forEach((index, i) => choices[i].selectedIndex = index);
for (const choice of [...choices, alignedBy]) choice.onchange = overlay;
overlay();

// The seconds before each stop, with a zoom of their own.
PART.forEach((stop, index) => {
  if (!stop) return;
  const time = stop.time_s;
  const range = [time[0], time.at(-1)];
  const upright = (x, colour, dash) => ({type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: {color: colour, width: 1.2, dash}});
  const shapes = [...stop.marks.map(mark => upright(mark.time_s, AMBER, "dot")), upright(stop.stop_s, BLACK, "solid")];

  // Marks that would cover each other share one label.
  const groups = [];
  for (const mark of stop.marks) {
    const last = groups.at(-1);
    if (last && Math.abs(mark.time_s - last.time_s) < 0.08 * (range[1] - range[0])) last.to = mark.number;
    else groups.push({time_s: mark.time_s, from: mark.number, to: mark.number});
  }
  const annotations = groups.map(({time_s, from, to}) => ({
    x: time_s, yref: "paper", y: 1, yanchor: "bottom", showarrow: false, text: from === to ? `${from}` : `${from}–${to}`,
  }));

  const limit = value => value === null ? [] : line(range, [value, value], `Limit, ${value}`, BLACK, {dash: "dot", width: 1}, {meta: "limit", hoverinfo: "skip"});
  const known = values => values.some(value => value !== null) ? values : null;
  const cells = stop.names_cells ? stop.lowest_cell.map(cell => `cell ${cell}`) : undefined;
  const steps = {shape: "hv"};
  const panels = [
    {title: "Current, A", include: 0, traces: line(time, known(stop.current_a), "Current", BLUE)},
    {title: "Cell voltage, V", traces: [
      ...line(time, known(stop.lowest_v), "Lowest", RED, steps, {text: cells}),
      ...limit(stop.min_v),
      ...stop.max_v === null ? [] : [...line(time, known(stop.highest_v), "Highest", SKY, steps), ...limit(stop.max_v)],
    ]},
    {title: "Temperature, °C", traces: stop.max_c === null ? [] : [...line(time, known(stop.hottest_c), "Hottest", RED, steps), ...limit(stop.max_c)]},
  ];
  const layout = {shapes, annotations, margin: {t: 18}};
  stack(byId(`stop-${index}`), runTimeAxis(range), panels.map(panel => ({...panel, layout})), 190);
});

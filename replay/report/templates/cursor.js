// One cursor through all plots of an axis. It stays where it was left, and on a run's time it reads each line.

function followPointer(plot) {
  const place = event => {
    const axis = plot.graph._fullLayout?.xaxis;
    if (!axis || (event.type === "pointermove" && (event.buttons || event.pointerType === "touch"))) return;
    const pixel = event.clientX - plot.graph.getBoundingClientRect().left - axis._offset;
    plot.link.cursor = pixel >= 0 && pixel <= axis._length ? axis.p2l(pixel) : null;
    for (const each of plot.link.plots) showCursor(each);
  };
  plot.canvas.addEventListener("pointermove", place);
  plot.canvas.addEventListener("pointerup", place);
}

function showCursor(plot) {
  const {link, line, readout} = plot;
  const {xaxis, _size: size} = plot.graph._fullLayout ?? {};
  const pixel = link.cursor === null || !xaxis ? -1 : xaxis.l2p(link.cursor);
  const outside = !(pixel >= 0 && pixel <= xaxis._length);
  line.hidden = outside || (!link.axis.isRunTime && link.plots.size < 2);
  readout.hidden = outside || !link.axis.isRunTime;
  if (outside) return;
  const left = xaxis._offset + pixel;
  Object.assign(line.style, {left: `${left}px`, top: `${size.t}px`, height: `${size.h}px`});
  if (readout.hidden) return;
  const reach = Math.abs(xaxis.p2l(1) - xaxis.p2l(0));
  const lines = plot.traces.filter(trace => isShown(plot, trace)).flatMap(trace => readTrace(trace, link.cursor, 2 * reach));
  readout.textContent = [runTime(link.cursor, reach < 0.3 ? 1 : 0), ...lines].join("\n");
  const beside = pixel > xaxis._length / 2 ? left - readout.offsetWidth - 6 : left + 6;
  readout.style.left = `${Math.max(Math.min(beside, plot.width - readout.offsetWidth), 0)}px`;
}

// A trace's value at a time, with its `text` there. Of the points within `reach`, one with `meta` "lowest",
// "highest" or "largest" gives that point, so that a peak which the eye sees can be pointed at.
function readTrace(trace, time, reach) {
  if (trace.hoverinfo === "skip" || trace.type === "heatmap" || !trace.x?.length) return [];
  const {x, y} = trace;
  const slack = reach + 2 * (x.at(-1) - x[0]) / x.length;
  let nearest = 0;
  for (let i = 1; i < x.length; i++) if (x[i] !== null && Math.abs(x[i] - time) < Math.abs(x[nearest] - time)) nearest = i;
  if (trace.line?.shape === "hv") {
    nearest = x.findLastIndex(value => value !== null && value <= time);
  } else if (time < x[0] - slack || time > x.at(-1) + slack) {
    return [];
  }
  const rank = {lowest: value => -value, highest: value => value, largest: Math.abs}[trace.meta];
  for (let i = 0; rank && i < x.length; i++) {
    const isBetter = y[i] !== null && (y[nearest] === null || rank(y[i]) > rank(y[nearest]));
    if (isBetter && (Math.abs(x[i] - time) <= reach || x[i] === x[nearest])) nearest = i;
  }
  const value = y[nearest] ?? null;
  if (value === null) return [];
  const digits = typeof value === "number" ? String(Number(value.toPrecision(4))) : plainText(value);
  const note = Array.isArray(trace.text) && trace.text[nearest] ? ` (${plainText(trace.text[nearest])})` : "";
  return [`${plainText(trace.name ?? "Value")}: ${digits}${note}`];
}

// Plots that are drawn with the same x axis object share its zoom and its cursor.
const TICK_STEPS_S = [0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];
const TICK_SPACING_PX = 60;
const LEAST_SPAN_S = 0.5;

// The twin of `format_run_time`.
function runTime(seconds, decimals = 0) {
  const count = Math.round(Math.abs(seconds) * 10 ** decimals);
  const whole = Math.floor(count / 10 ** decimals);
  const padded = (value, digits = 2) => String(value).padStart(digits, "0");
  const hours = Math.floor(whole / 3600);
  const minutes = Math.floor(whole / 60) % 60;
  const text = (hours ? `${hours}:${padded(minutes)}` : minutes) + ":" + padded(whole % 60);
  return (seconds < 0 && count ? "-" : "") + text + (decimals ? "." + padded(count % 10 ** decimals, decimals) : "");
}

// An axis in seconds of a run. It spans `range`, or else all the data of its plots.
const runTimeAxis = range => ({isRunTime: true, range});
const RUN_TIME = runTimeAxis();

const LINKS = new WeakMap();

// What the plots of one axis have in common. `zoom` and `cursor` are null until the reader sets them.
function linkOf(axis) {
  if (!LINKS.has(axis)) LINKS.set(axis, {axis, plots: new Set(), zoom: null, cursor: null});
  return LINKS.get(axis);
}

function extent(values) {
  let low = Infinity;
  let high = -Infinity;
  for (const value of values) {
    if (value === null) continue;
    low = Math.min(low, value);
    high = Math.max(high, value);
  }
  return low <= high ? [low, high] : [];
}

function wholeRange(link) {
  const [low = 0, high = 0] = link.axis.range ?? extent([...link.plots].flatMap(plot => plot.extent));
  return [low, Math.max(high, low + LEAST_SPAN_S)];
}

function timeTicks([from, to], width) {
  const least = (to - from) * (to < 3600 ? 1 : 1.2) * TICK_SPACING_PX / Math.max(width, TICK_SPACING_PX);
  const step = TICK_STEPS_S.find(step => step >= least) ?? 86400 * Math.ceil(least / 86400);
  const tickvals = [];
  for (let count = Math.ceil(from / step); count * step <= to; count++) tickvals.push(count * step);
  return {tickvals, ticktext: tickvals.map(value => runTime(value, step < 1 ? 1 : 0))};
}

// The axis as Plotly takes it, for data that is `width` pixels wide.
function xLayout(link, width) {
  if (!link.axis.isRunTime) return {...structuredClone(link.axis), ...(link.zoom && {range: [...link.zoom]})};
  const range = [...(link.zoom ?? wholeRange(link))];
  return {anchor: link.axis.anchor, type: "linear", range, zeroline: false, tickangle: 0, ...timeTicks(range, width)};
}

// Zoom every plot of an axis to a range, or with null to the whole.
function zoomTo(range, axis = RUN_TIME) {
  const link = linkOf(axis);
  if (range && axis.isRunTime) {
    const [first, last] = wholeRange(link);
    const span = Math.max(range[1] - range[0], LEAST_SPAN_S);
    const from = Math.max(Math.min(range[0], last - span), first);
    range = span < last - first ? [from, from + span] : null;
  }
  link.zoom = range;
  for (const plot of link.plots) paint(plot);
  if (axis === RUN_TIME) zoomBar.update();
}

// Mark a moment on every time plot, and zoom to the seconds around it.
function showTime(seconds, span = 60) {
  linkOf(RUN_TIME).cursor = seconds;
  zoomTo([seconds - span / 2, seconds + span / 2]);
}

// Buttons that zoom the time plots, since a finger that drags must scroll the page.
const zoomBar = (() => {
  const link = linkOf(RUN_TIME);
  const bar = make("div", document.body, {className: "zoom-bar", hidden: true});
  const shown = make("span", bar);
  const move = (shift, factor) => () => {
    const [from, to] = link.zoom ?? wholeRange(link);
    const atCursor = factor < 1 && link.cursor !== null && link.cursor >= from && link.cursor <= to;
    const middle = atCursor ? link.cursor : (from + to) / 2 + shift * (to - from);
    zoomTo([middle - factor * (to - from) / 2, middle + factor * (to - from) / 2]);
  };
  const buttons = [
    ["◂", "Earlier", move(-0.5, 1)],
    ["▸", "Later", move(0.5, 1)],
    ["+", "Zoom in", move(0, 1 / 3)],
    ["−", "Zoom out", move(0, 3)],
    ["All", "Show all", () => zoomTo(null)],
  ];
  for (const [textContent, title, onclick] of buttons) make("button", bar, {textContent, title, ariaLabel: title, onclick});
  const onScreen = new Set();
  const watcher = new IntersectionObserver(entries => {
    for (const entry of entries) onScreen[entry.isIntersecting ? "add" : "delete"](entry.target);
    bar.hidden = !onScreen.size;
  });
  return {
    watch(element, isRunTime) {
      watcher[isRunTime ? "observe" : "unobserve"](element);
      if (!isRunTime) onScreen.delete(element);
      bar.hidden = !onScreen.size;
    },
    update: () => shown.textContent = link.zoom ? link.zoom.map(end => runTime(end)).join(" to ") : "Zoom",
  };
})();
zoomBar.update();

// A button with `data-time` shows that moment in the plots of the element "run", or else in the first plot.
document.addEventListener("click", event => {
  const button = event.target.closest?.("button[data-time]");
  if (!button) return;
  showTime(Number(button.dataset.time));
  (byId("run") ?? [...linkOf(RUN_TIME).plots][0]?.element)?.scrollIntoView();
});

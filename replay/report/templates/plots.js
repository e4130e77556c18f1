// Every plot of every page: its caption and legend above the data, and its size on a screen and on paper.
const PRINT_WIDTH_PX = 700;  // A4, less the margins in page.css
const NARROW_PX = 480;
const TOUCH = matchMedia("(pointer: coarse)").matches;
const PLOTS = new Map();  // by the element that holds it
let printing = false;

function byId(id) {
  return document.getElementById(id);
}

function make(tag, parent, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// Undo `page.plot_text`, for text that is shown outside Plotly.
function plainText(text) {
  const escapes = {"&lt;": "<", "&gt;": ">", "&#123;": "{", "&amp;": "&"};
  return String(text).replace(/&(lt|gt|#123|amp);/g, escape => escapes[escape]);
}

// Draw a plot into an element, or draw it again. Traces and layout are Plotly's.
function draw(element, traces, layout = {}) {
  if (!PLOTS.has(element)) PLOTS.set(element, newPlot(element));
  const plot = PLOTS.get(element);
  const link = linkOf(layout.xaxis === "run time" ? RUN_TIME : layout.xaxis ?? {});
  const before = String(wholeRange(link));
  plot.link?.plots.delete(plot);
  link.plots.add(plot);
  const coloured = traces.map((trace, i) => withColour(trace, COLOURS[i % COLOURS.length]));
  const ends = link.axis.isRunTime ? traces.flatMap(trace => extent(trace.x ?? [])) : [];
  Object.assign(plot, {traces: coloured, layout, link, extent: ends});
  writeCaption(plot);
  zoomBar.watch(element, link.axis === RUN_TIME);
  for (const each of String(wholeRange(link)) === before ? [plot] : link.plots) paint(each);
}

// Panels above each other on one x axis. Each is {title, traces}, and may have `include`, values that
// its y axis must span, and `layout`. One with no data, or only a limit, is left out.
function stack(element, xAxis, panels, height = 170) {
  panels = panels.filter(panel => panel.traces.some(trace => trace.meta !== "limit"));
  element.hidden = !panels.length;
  while (element.children.length > panels.length) erase(element.lastElementChild);
  panels.forEach((panel, i) => {
    const isLast = i === panels.length - 1;
    const yaxis = {zeroline: false, autorangeoptions: {include: panel.include}, ...panel.layout?.yaxis};
    draw(element.children[i] ?? make("div", element), panel.traces, {
      title: {text: panel.title}, height: height + (isLast && xAxis.title ? 20 : 0), showlegend: true, hovermode: "x unified",
      ...panel.layout, xaxis: xAxis, yaxis, inStack: true, hidesXTitle: !isLast,
    });
  });
}

// Call `handler` with Plotly's point when one is clicked in any plot within the element.
function onPick(element, handler) {
  element?.addEventListener("pick", event => handler(event.detail));
}

function newPlot(element) {
  const figure = make("figure", element, {className: "panel"});
  const caption = make("figcaption", figure);
  const canvas = make("div", figure, {className: "canvas"});
  const graph = make("div", canvas);
  const line = make("div", canvas, {className: "cursor", hidden: true});
  const readout = make("div", canvas, {className: "readout", hidden: true});
  const plot = {element, caption, canvas, graph, line, readout, switchedOff: new Set()};
  followPointer(plot);
  plot.watcher = new ResizeObserver(() => widthOf(plot) !== plot.width && requestAnimationFrame(() => paint(plot)));
  plot.watcher.observe(canvas);
  return plot;
}

function erase(element) {
  const plot = PLOTS.get(element);
  plot.link.plots.delete(plot);
  plot.watcher.disconnect();
  window.Plotly?.purge(plot.graph);
  PLOTS.delete(element);
  element.remove();
}

function withColour(trace, colour) {
  if (trace.type === "heatmap" || trace.line?.color || trace.marker?.color || trace.fillcolor) return trace;
  return {...trace, line: {...trace.line, color: colour}, marker: {...trace.marker, color: colour}};
}

const legendKey = trace => trace.legendgroup ?? trace.name;
const isShown = (plot, trace) => !plot.switchedOff.has(legendKey(trace));
const widthOf = plot => printing ? PRINT_WIDTH_PX : plot.canvas.clientWidth;

// The title and the legend are text of the page, so they wrap and never cover the data.
function writeCaption(plot) {
  const {caption, layout} = plot;
  caption.replaceChildren();
  if (layout.title?.text) make("b", caption, {textContent: plainText(layout.title.text)});
  const named = plot.traces.filter(trace => trace.name && trace.showlegend !== false && trace.type !== "heatmap");
  const repeatsTitle = named.length === 1 && layout.title?.text?.startsWith(named[0].name) && isShown(plot, named[0]);
  if (repeatsTitle || !(layout.showlegend ?? named.length > 1)) return;
  for (const trace of named) {
    const button = make("button", caption, {className: isShown(plot, trace) ? "" : "off", title: "Hide or show"});
    make("i", button).style.cssText = swatch(trace);
    button.append(plainText(trace.name));
    button.onclick = () => {
      if (!plot.switchedOff.delete(legendKey(trace))) plot.switchedOff.add(legendKey(trace));
      button.classList.toggle("off");
      paint(plot);
    };
  }
}

function swatch(trace) {
  const colour = [trace.line?.color, trace.marker?.color].find(colour => typeof colour === "string") ?? GREY;
  if (trace.fillcolor || trace.type === "bar") return `height: .7rem; background: ${trace.fillcolor ?? colour}`;
  if (trace.mode === "markers") return `width: .6rem; height: .6rem; border-radius: 50%; background: ${colour}`;
  const style = {dot: "dotted", dash: "dashed"}[trace.line?.dash] ?? "solid";
  return `border-top: 3px ${style} ${colour}`;
}

// The y range that fits what a zoom leaves in view.
function fittedRange(traces, [from, to], include) {
  const inView = ({x, y}) => y.filter((_, i) => (x[i + 1] ?? x[i]) >= from && (x[i - 1] ?? x[i]) <= to);
  const [low, high] = extent([...traces.filter(trace => trace.meta !== "limit").flatMap(inView), ...[include ?? []].flat()]);
  return high > low ? {range: [low - 0.06 * (high - low), high + 0.06 * (high - low)]} : {};
}

// Plain numbers at 1, 2 and 5. Plotly's own would be crowded, or drop the decade and show only the digit.
function logTicks(traces) {
  const [low, high] = extent(traces.flatMap(trace => trace.y).filter(value => value > 0));
  const dtick = high > 1000 * low ? 1 : high > 6 * low ? "D2" : undefined;
  return {dtick, minorloglabels: "complete", tickformat: ".4~r"};
}

function yLayout(plot, traces, name) {
  const given = structuredClone(plot.layout[name] ?? {});
  const axis = {automargin: !plot.link.axis.isRunTime && !plot.layout.inStack, ...given};
  const own = traces.filter(trace => trace.visible && (trace.yaxis ?? "y") === name.replace("axis", ""));
  const isTime = Boolean(plot.link.axis.isRunTime);
  if (axis.type === "log") return {...logTicks(own), fixedrange: isTime, ...axis};
  if (!isTime) return axis;
  const fits = plot.link.zoom && !axis.range && !axis.tickvals && own.every(trace => trace.type !== "heatmap");
  return {...axis, fixedrange: true, ...(fits && fittedRange(own, plot.link.zoom, axis.autorangeoptions?.include))};
}

function paint(plot) {
  plot.width = widthOf(plot);
  if (!plot.width || !window.Plotly || !PLOTS.has(plot.element)) return;
  const {graph, link, layout, width} = plot;
  const isTime = link.axis.isRunTime;
  const xTitle = link.axis.title && !layout.hidesXTitle;
  const margin = {t: 6, r: 16, b: xTitle ? 44 : 24, l: layout.yaxis?.title ? 60 : 44, ...layout.margin};
  const xaxis = {automargin: !isTime, ...xLayout(link, width - margin.l - margin.r), ...(!xTitle && {title: {text: ""}})};
  // The cursor reads the lines of a time plot, so Plotly's own labels are only for its maps.
  const quiet = trace => isTime && trace.type !== "heatmap" && trace.hoverinfo !== "skip" && {hoverinfo: "none", hovertemplate: null};
  const traces = plot.traces.map(trace => ({...trace, visible: isShown(plot, trace), ...quiet(trace)}));
  const yNames = new Set(["yaxis", ...Object.keys(layout).filter(name => name.startsWith("yaxis"))]);
  const isNew = !graph.data;
  Plotly.react(graph, traces, {
    height: width < NARROW_PX ? 290 : 360,
    font: {family: "system-ui, sans-serif", size: 12, color: "#1c2430"},
    ...layout,
    ...Object.fromEntries([...yNames].map(name => [name, yLayout(plot, traces, name)])),
    ...(isTime && {hovermode: "closest"}),
    width, margin, xaxis, title: {text: ""}, showlegend: false, dragmode: TOUCH ? false : "zoom",
  }, {
    // Only the buttons named here exist. Plotly's own set has one that uploads the plot.
    modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
    displayModeBar: isTime || TOUCH || layout.inStack ? false : "hover",
    showSendToCloud: false, plotlyServerURL: "", displaylogo: false, showTips: false,
    doubleClick: "autosize", showAxisDragHandles: !TOUCH, showAxisRangeEntryBoxes: false,
  });
  if (isNew) listen(plot);
  showCursor(plot);
}

function listen(plot) {
  plot.graph.on("plotly_click", event => plot.element.dispatchEvent(new CustomEvent("pick", {detail: event.points[0], bubbles: true})));
  plot.graph.on("plotly_relayout", change => {
    const {link} = plot;
    const isShared = link.axis.isRunTime || link.plots.size > 1;
    if (!isShared || !Object.keys(change).some(key => key.startsWith("xaxis."))) return;
    zoomTo(change["xaxis.autorange"] ? null : [...plot.graph.layout.xaxis.range], link.axis);
  });
}

// Paper has no scrolling and nothing to unfold.
let unfolded = [];
addEventListener("beforeprint", () => {
  printing = true;
  unfolded = [...document.querySelectorAll("details:not([open], .screen-only)")];
  for (const details of unfolded) details.open = true;
  PLOTS.forEach(paint);
});
addEventListener("afterprint", () => {
  printing = false;
  for (const details of unfolded) details.open = false;
  PLOTS.forEach(paint);
});

// A table of figures that is too wide for the screen is shown a row at a time, so that no column hides.
for (const table of document.querySelectorAll("table.labelled")) {
  const box = table.parentElement;
  let width = 0;
  new ResizeObserver(() => requestAnimationFrame(() => {
    if (box.clientWidth === width) return;
    width = box.clientWidth;
    table.classList.remove("by-row");
    table.classList.toggle("by-row", table.offsetWidth > width + 1);
  })).observe(box);
}

if (!window.Plotly) byId("no-script").hidden = false;
for (const element of document.querySelectorAll(".figure")) {
  const figure = JSON.parse(element.textContent);
  draw(element, figure.data, figure.layout);
}

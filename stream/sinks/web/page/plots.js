// The last minutes, as lines that stretch with the screen. A point is a second, then a value for each line.
const SHORTEST_SPAN_S = 60;
const GAP_S = 1.5; // between two points, above which the line is broken
const SVG = "http://www.w3.org/2000/svg";
let points = [];
let pointsRun = null;

// The server sends all that this page lacks. After a restart it has only the new part, so the old one stays.
function takePoints(fresh, run) {
  if (run !== pointsRun) points = [];
  pointsRun = run;
  if (fresh.length) {
    const oldest = fresh[fresh.length - 1][0] - SETTINGS.span_s;
    points = [...points.filter(([second]) => second < fresh[0][0]), ...fresh].filter(([second]) => second > oldest);
  }
  refill(byId("plots"), [points.length, lastSecond()], makePlots);
}

function lastSecond() {
  return points.length ? points[points.length - 1][0] : "";
}

function makePlots() {
  if (!points.length) return [];
  const spanS = Math.ceil((lastSecond() - points[0][0] + 1) / SHORTEST_SPAN_S) * SHORTEST_SPAN_S;
  const lines = SETTINGS.lines.map((line, place) => ({ ...line, column: place + 1 }));
  const titles = [...new Set(lines.map((line) => line.plot))];
  const plots = titles.flatMap((title) => makePlot(title, lines.filter((line) => line.plot === title), spanS));
  const axis = make("div", "axis", make("span", "", `${spanS / 60} min before`), make("span", "", "newest"));
  return plots.length ? [...plots, axis] : [];
}

function makePlot(title, lines, spanS) {
  const values = lines.flatMap((line) => points.map((point) => point[line.column])).filter((value) => value !== null);
  if (!values.length) return [];
  const { digits } = lines[0];
  const margin = Math.max(0, 20 * 10 ** -digits - (Math.max(...values) - Math.min(...values))) / 2; // noise stays flat
  const low = Math.min(...values) - margin;
  const high = Math.max(...values) + margin;
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", `${lastSecond() - spanS} -3 ${spanS} 106`);
  svg.setAttribute("preserveAspectRatio", "none");
  for (const line of lines) {
    const path = svg.appendChild(document.createElementNS(SVG, "path"));
    path.setAttribute("d", trace(line.column, (value) => (100 * (high - value)) / (high - low)));
  }
  const drawn = lines.filter((line) => points.some((point) => point[line.column] !== null));
  let legend = lines.length > 1 ? "" : lines[0].label;
  if (drawn.length > 1) legend = `${lines[0].label} black, ${lines[1].label} blue`;
  const scale = [high, low].map((value) => make("small", "", value.toFixed(digits)));
  const caption = make("figcaption", "", make("b", "", title), make("small", "", legend));
  return [make("figure", "", caption, make("div", "frame", svg, ...scale))];
}

function trace(column, heightOf) {
  let before = -Infinity;
  let path = "";
  for (const point of points.filter((point) => point[column] !== null)) {
    const place = `${point[0]} ${heightOf(point[column]).toFixed(1)}`;
    path += point[0] - before > GAP_S ? `M${place}h0` : `L${place}`;
    before = point[0];
  }
  return path;
}

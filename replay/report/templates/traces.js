// Values as Plotly's traces. Each maker returns a list, which is empty where there is nothing to draw.
const [BLUE, RED, GREEN, PURPLE, AMBER, SKY, BLACK, GREY] = COLOURS;
// Orange below and blue above: colour-blind readers can tell these apart.
const DIVERGING = [[0, "#8c3500"], [0.25, "#f0a050"], [0.5, "#f7f7f7"], [0.75, "#6fb1dc"], [1, "#004a7c"]];

const UNKNOWN_CODE = 65535;

// Undo `thinning.packed`.
function unpack(packed, scale = 1) {
  if (!packed) return null;
  if (!packed.codes) return Array(packed.count).fill(scale * packed.low);
  const text = atob(packed.codes);
  const bytes = new Uint8Array(text.length).map((_, i) => text.charCodeAt(i));
  const codes = new Uint16Array(bytes.buffer);
  return Array.from(codes, code => code === UNKNOWN_CODE ? null : scale * (packed.low + code * packed.step));
}

function median(values) {
  const known = values.filter(value => value !== null).sort((a, b) => a - b);
  return known.length ? (known[(known.length - 1) >> 1] + known[known.length >> 1]) / 2 : null;
}

function line(x, y, name, colour, style = {}, more = {}) {
  if (!y || !y.some(value => value !== null)) return [];
  const mode = x.length > 1 ? "lines" : "markers";
  return [{x, y, name, mode, line: {color: colour, width: 1.8, ...style}, hovertemplate: "%{y:.4~g}", ...more}];
}

// Each stretch of known values is a shape of its own, so that no fill crosses a gap.
function band(x, low, high, name, colour) {
  if (!low || !high) return [];
  const xs = [];
  const ys = [];
  let begin = 0;
  for (let i = 0; i <= x.length; i++) {
    if (i < x.length && low[i] !== null && high[i] !== null) continue;
    for (let j = begin; j < i; j++) { xs.push(x[j]); ys.push(low[j]); }
    for (let j = i - 1; j >= begin; j--) { xs.push(x[j]); ys.push(high[j]); }
    if (i > begin) { xs.push(null); ys.push(null); }
    begin = i + 1;
  }
  return [{x: xs, y: ys, name, mode: "none", fill: "toself", fillcolor: colour + "33", hoverinfo: "skip"}];
}

// A value with two standard deviations either side.
function uncertain(x, y, std, name, colour) {
  const edge = sign => y && std && y.map((value, i) => value === null || std[i] === null ? null : value + sign * 2 * std[i]);
  const shade = band(x, edge(-1), edge(1), name, colour).map(trace => ({...trace, showlegend: false}));
  return [...shade, ...line(x, y, name, colour)];
}

// The server has worded everything. This only places it.
const FIRST_FIGURES = 8; // on a phone the grid of cells follows these, and the others follow it
const LARGE_CHARACTERS = 8; // that fit a tile in the largest type
const MEDIUM_CHARACTERS = 11;
const SEVERITY_TONES = { critical: "bad", warning: "caution", cleared: "good" };

function showFigures(now) {
  document.title = `${now.name} · packlens`;
  setText(byId("name"), now.name);
  setText(byId("run"), now.run);
  setText(byId("source"), now.replay ? "replay" : "");
  setText(byId("time"), now.time);
  const [words, detail, tone] = now.headline;
  byId("headline").className = `ages ${tone}`;
  setText(byId("headline").firstChild, words);
  setText(byId("headline").lastChild, detail);
  const parts = { figures: now.figures.slice(0, FIRST_FIGURES), more: now.figures.slice(FIRST_FIGURES) };
  for (const [id, part] of Object.entries(parts)) refill(byId(id), part, () => part.map(makeFigure));
  refill(byId("links"), now.links, () => now.links.map(([text, tone]) => make("span", tone, text)));
}

function makeFigure([key, label, value, remark, tone]) {
  const size = value.length > MEDIUM_CHARACTERS ? "long" : value.length > LARGE_CHARACTERS ? "medium" : "";
  const large = make("b", size, ...breakable(value));
  const figure = make("div", `figure ${tone}`, make("small", "", label), large, make("span", "", ...breakable(remark)));
  figure.dataset.key = key;
  return figure;
}

// A signal's name has no spaces, so let it wrap at its underscores.
function breakable(text) {
  return text.split("_").flatMap((part, place) => (place ? ["_", make("wbr", ""), part] : [part]));
}

function showEvents(events) {
  const line = ([time, severity, message]) =>
    make("div", "", time, make("b", SEVERITY_TONES[severity] ?? "", severity), message);
  byId("events").replaceChildren(...(events.length ? events.map(line) : ["None yet."]));
}

// A box for each cell or thermistor. A pack too large for numbers gets colours, and a tap gives the number.
const MOST_NUMBERED = 300;
const NUMBERED_BOX_PX = 31;
const DENSE_BOX_PX = 6.5;
const LABEL_PX = 30;
const ROW_LENGTHS = [5, 10, 20, 25, 50, 100];
let chosenGrid = recall("grid", "");
let pickedBox = null;
let boxes = [];
let shownGrid = null;

function showGrid(grid) {
  shownGrid = grid;
  byId("cells").hidden = !grid;
  if (!grid) return;
  refill(byId("choices"), [grid.choices, grid.name], () => grid.choices.map(makeChoice));
  setText(byId("grid-title"), grid.title);
  refill(byId("key"), grid.ends, () => [`${grid.ends[0]} `, ...SETTINGS.palette.map(makeSwatch), ` ${grid.ends[1]}`]);
  layOutBoxes(grid.values.length);
  const marked = new Set(grid.marked);
  boxes.forEach((box, index) => {
    const shade = grid.values[index] === null ? null : parseInt(grid.shades[index], 16);
    if (box.shade !== shade) [box.style.background, box.style.color] = SETTINGS.palette[shade] ?? ["#fff", "#000"];
    box.shade = shade;
    const className = `${marked.has(index) ? "marked" : ""} ${index === pickedBox ? "picked" : ""}`;
    if (box.className !== className) box.className = className;
    if (boxes.length <= MOST_NUMBERED) setText(box, boxText(index) ?? "·");
  });
  setText(byId("picked"), describePicked(marked));
}

function boxText(index) {
  const value = shownGrid.values[index];
  return value === null ? null : (value / 10 ** shownGrid.digits).toFixed(shownGrid.digits);
}

function describePicked(marked) {
  const { item, names, unit } = shownGrid;
  if (pickedBox === null || pickedBox >= boxes.length) {
    return "Tap a box for its name. Yellow is the worst, a red frame an alarm or a fault, and white unknown.";
  }
  const value = boxText(pickedBox) === null ? "unknown" : `${boxText(pickedBox)} ${unit}`;
  const mark = marked.has(pickedBox) ? ", with an alarm or a fault" : "";
  return `${item} ${names[pickedBox] ?? pickedBox + 1}: ${value}${mark}`;
}

function layOutBoxes(count) {
  const element = byId("grid");
  const dense = count > MOST_NUMBERED;
  const room = (element.clientWidth - LABEL_PX) / (dense ? DENSE_BOX_PX : NUMBERED_BOX_PX);
  const across = Math.min(count, ROW_LENGTHS.filter((length) => length <= room).pop() ?? ROW_LENGTHS[0]);
  refill(element, [count, across], () => {
    element.style.setProperty("--across", across);
    element.classList.toggle("dense", dense);
    boxes = Array.from({ length: count }, () => make("i", ""));
    return boxes.flatMap((box, index) => (index % across ? [box] : [make("small", "", `${index + 1}`), box]));
  });
}

function makeChoice(name) {
  const button = make("button", "", name);
  button.setAttribute("aria-pressed", name === shownGrid.name);
  button.onclick = () => remember("grid", (chosenGrid = name));
  return button;
}

function makeSwatch([colour]) {
  const swatch = make("i", "");
  swatch.style.background = colour;
  return swatch;
}

byId("grid").onclick = ({ target }) => {
  pickedBox = boxes.includes(target) ? boxes.indexOf(target) : null;
  showGrid(shownGrid);
};
addEventListener("resize", () => showGrid(shownGrid));

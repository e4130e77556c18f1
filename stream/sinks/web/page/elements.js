// Text reaches the page only as text nodes, so no name or message is ever read as markup.
const byId = (id) => document.getElementById(id);

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// Rebuilds an element only when what it shows has changed, so that a tap on it is not lost.
function refill(element, shown, makeChildren) {
  const key = JSON.stringify(shown);
  if (element.shownKey !== key) element.replaceChildren(...makeChildren());
  element.shownKey = key;
}

// A browser may refuse storage. The page then remembers only until it is closed.
function recall(name, otherwise) {
  try {
    return JSON.parse(localStorage.getItem(`packlens ${name}`)) ?? otherwise;
  } catch {
    return otherwise;
  }
}

function remember(name, value) {
  try {
    localStorage.setItem(`packlens ${name}`, JSON.stringify(value));
  } catch {}
}

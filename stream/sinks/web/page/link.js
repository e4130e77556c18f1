// Asks the server twice a second, and judges the data's age by this device's own clock.
const ASK_EVERY_MS = 500;
const PATIENCE_MS = 3000; // for one answer; a link that has died gives no error
const JUDGE_EVERY_MS = 100;
let newest = null;
let askedAt = null; // when the newest answer was asked for

// One clock stops while a phone sleeps, and the other can be set back. Believe the one that says more.
const instant = () => [performance.now(), Date.now()];
const secondsSince = ([steady, wall]) => Math.max(performance.now() - steady, Date.now() - wall) / 1000;

async function ask() {
  const asked = instant();
  const controller = new AbortController();
  const timer = setTimeout(() => controller.abort(), PATIENCE_MS);
  const have = { session: newest?.session ?? "", log: newest?.log ?? "", second: lastSecond(), grid: chosenGrid };
  const now = await fetch(`now?${new URLSearchParams(have)}`, { signal: controller.signal })
    .then((response) => response.json())
    .catch(() => null);
  clearTimeout(timer);
  if (!now) return;
  showFigures(now);
  if (now.alarms) takeAlarms(now.alarms, now.run);
  if (now.events) showEvents(now.events);
  showGrid(now.grid);
  if (now.run) takePoints(now.points, now.run);
  // Counting from the question, an answer that was held up on its way cannot look fresh.
  newest = now;
  askedAt = asked;
  judgeAge();
}

function describeAge(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

function judgeAge() {
  if (!newest) return;
  const unansweredS = secondsSince(askedAt);
  const ageS = (newest.age_s ?? Infinity) + unansweredS;
  document.body.classList.toggle("stale", ageS > SETTINGS.stale_s || newest.ended);
  let reason = newest.replay ? "The replay brings no new battery data." : "packlens runs, but hears no battery data.";
  const wasFresh = (newest.age_s ?? Infinity) < SETTINGS.stale_s / 2;
  if (wasFresh || unansweredS > SETTINGS.stale_s) reason = "No answer from packlens. Trying again…";
  if (newest.ended) reason = newest.replay ? "The replay has ended." : "packlens was stopped. Trying again…";
  setText(byId("stale").firstChild, isFinite(ageS) ? `STALE · ${describeAge(ageS)} old` : "NO DATA YET");
  setText(byId("stale").lastChild, reason);
}

// A page that nobody looks at asks nothing, and gives its place up.
async function keepAsking() {
  const began = performance.now();
  try {
    if (!document.hidden) await ask();
  } finally {
    setTimeout(keepAsking, began + ASK_EVERY_MS - performance.now());
  }
}

showAlarms();
setInterval(judgeAge, JUDGE_EVERY_MS);
document.addEventListener("visibilitychange", judgeAge);
keepAsking();

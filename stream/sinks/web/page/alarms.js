// Critical alarms. Each device keeps its own until they are seen there, whatever becomes of the server.
const UNFOLDED_ALARMS = 2; // more would push the figures off a phone's screen
const REMEMBERED_ALARMS = 500;
const alarms = new Map(recall("alarms", []).map((alarm) => [alarm.id, { ...alarm, on: null }]));
let alarmsUnfolded = false;
let presentRun = null;

// `on` is null for an alarm that the server no longer lists: its end was not seen.
function takeAlarms(listed, run) {
  presentRun = run;
  for (const alarm of alarms.values()) alarm.on = alarm.on === false ? false : null;
  for (const alarm of listed) alarms.set(alarm.id, { ...alarm, seen: alarms.get(alarm.id)?.seen });
  for (const alarm of [...alarms.values()].sort((a, b) => Boolean(b.seen) - Boolean(a.seen))) {
    if (alarms.size > REMEMBERED_ALARMS) alarms.delete(alarm.id);
  }
  showAlarms();
}

function markSeen(seen) {
  for (const { id } of seen) alarms.get(id).seen = true;
  showAlarms();
}

function showAlarms() {
  remember("alarms", [...alarms.values()]);
  const rank = (alarm) => (alarm.seen ? 2 : alarm.on ? 0 : 1);
  const shown = [...alarms.values()].filter((alarm) => alarm.on || !alarm.seen);
  shown.reverse().sort((a, b) => rank(a) - rank(b) || b.first - a.first);
  refill(byId("alarms"), [shown, presentRun], () => {
    const folded = shown.slice(UNFOLDED_ALARMS);
    return [...shown.slice(0, UNFOLDED_ALARMS).map(makeAlarm), ...(folded.length ? [makeFold(folded, shown)] : [])];
  });
}

function makeAlarm(alarm) {
  const state = alarm.on ? "STILL ON" : alarm.on === false ? "now over" : "end not seen";
  const when = alarm.run === presentRun ? alarm.time : `${alarm.time} of ${alarm.run}`;
  const heading = make("b", "", `CRITICAL at ${when} · ${state}`);
  if (alarm.seen) return make("div", "alarm seen", heading, alarm.message);
  return make("div", "alarm bad", makeButton("Seen", [alarm]), heading, alarm.message);
}

function makeFold(folded, shown) {
  const on = folded.filter((alarm) => alarm.on).length;
  const summary = make("summary", "", `${folded.length} more critical, ${on} still on`);
  const fold = make("details", "", summary, ...folded.map(makeAlarm));
  if (shown.some((alarm) => !alarm.seen)) fold.append(make("p", "", makeButton("I have seen all of these", shown)));
  fold.open = alarmsUnfolded;
  fold.ontoggle = () => (alarmsUnfolded = fold.open);
  return fold;
}

function makeButton(text, seen) {
  const button = make("button", "", text);
  button.onclick = () => markSeen(seen);
  return button;
}

// The live view: the newest events, newest first.

const MOST_ROWS = 100;
const view = { instance: null, after: 0, filter: "", fresh: true, paused: false };

function eventRow(event) {
  const row = element(
    "li",
    "",
    element("time", "", clock(event.received, { fractionalSecondDigits: 3 })),
    element("span", "source", event.source),
    element("span", "kind", event.type),
    element("span", "key", event.key ?? ""),
    highlighted(event.data),
  );
  row.title = `seq ${event.seq}`;
  row.onclick = () => getSelection().isCollapsed && row.classList.toggle("open");
  return row;
}

async function pollEvents() {
  const { filter, fresh } = view;
  if (view.paused && !fresh) return;
  const answer = await ask("_relay/events", { after: fresh ? 0 : view.after, filter });
  if (filter !== view.filter || fresh !== view.fresh || (view.paused && !fresh)) return;
  // Another journal counts from 1 again.
  view.fresh = !fresh && answer.instance !== view.instance;
  if (view.fresh) return;
  const list = one("#events");
  if (fresh) list.replaceChildren();
  list.prepend(...answer.events.map(eventRow).reverse());
  while (list.children.length > MOST_ROWS) list.lastChild.remove();
  Object.assign(view, { instance: answer.instance, after: answer.last });
  one("#no-events").hidden = list.children.length > 0;
  setText(one("#no-events"), filter ? "No recent event matches." : "No events yet.");
  showNote(answer.sampled && !fresh);
}

function showNote(sampled) {
  setText(one("#live .note"), view.paused ? "Paused" : sampled ? "A sample: too many to show all" : "");
}

one("#filter").oninput = ({ target }) => Object.assign(view, { filter: target.value, fresh: true });

one("#pause").onclick = ({ target }) => {
  view.paused = !view.paused;
  setText(target, view.paused ? "Resume" : "Pause");
  showNote(false);
};

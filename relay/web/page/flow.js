// Sources, the journal and sinks as cards, and the wires between them.

const SAMPLES = 60;
const FEWEST_SAMPLES = 10;
const MANY_CARDS = 6;

class Sparkline {
  values = [];

  // Below `leastTop` a trend stays low, so that a lag of one event is not drawn as a peak.
  constructor(name, unit, leastTop) {
    this.leastTop = leastTop;
    this.number = element("b");
    this.area = shape("path", { class: "area" });
    this.trend = shape("path", { class: "trend" });
    const chart = { viewBox: "0 0 100 30", preserveAspectRatio: "none", "aria-hidden": true };
    const figure = element("p", "figure", this.number, unit);
    this.root = element("div", `meter ${name}`, figure, shape("svg", chart, this.area, this.trend));
  }

  add(value) {
    const values = (this.values = [...this.values, value].slice(-SAMPLES));
    const top = Math.max(...values, this.leastTop) * 1.1;
    const step = 100 / (Math.max(values.length, FEWEST_SAMPLES) - 1);
    const left = 100 - step * (values.length - 1);
    const points = values.map((each, index) => `${left + index * step},${29 - (28 * each) / top}`);
    this.trend.setAttribute("d", `M${points.join("L")}`);
    this.area.setAttribute("d", `M${left},30L${points.join("L")}V30Z`);
    setText(this.number, brief(value));
  }
}

class Card {
  constructor(name) {
    this.type = element("span", "type");
    this.state = element("span", "pill state");
    this.rate = new Sparkline("rate", " /s", 1);
    this.lag = new Sparkline("lag", " lag", 50);
    this.facts = element("p", "facts");
    this.error = element("p", "error");
    this.root = element(
      "article",
      "card",
      element("div", "title", element("h3", "", name), this.type, this.state),
      element("div", "meters", this.rate.root, this.lag.root),
      this.facts,
      this.error,
    );
    this.root.dataset.name = name;
    this.wire = shape("g", {}, shape("path", { class: "wire" }), shape("path", { class: "pulse" }));
    one("#wires").append(this.wire);
  }

  show(part, facts) {
    this.root.dataset.state = this.wire.dataset.state = part.state;
    setText(this.state, part.state);
    setText(this.type, part.type);
    setText(this.facts, facts);
    setText(this.error, part.error ?? "");
    this.error.hidden = !part.error;
    this.rate.add(part.rate);
    this.lag.root.hidden = !("lag" in part) || "clients" in part;
    this.lag.add(part.lag ?? 0);
    this.wire.classList.toggle("flowing", part.state === "live" && part.rate > 0);
    // Each spacing divides the animation's length, so that it loops without a jump.
    this.wire.style.setProperty("--spacing", part.rate < 2 ? 72 : part.rate < 20 ? 36 : 18);
  }

  remove() {
    this.root.remove();
    this.wire.remove();
  }
}

const cards = { sources: new Map(), sinks: new Map() };

function showCards(kind, parts, factsOf) {
  const shown = cards[kind];
  for (const [name, card] of shown) {
    if (!Object.hasOwn(parts, name)) {
      card.remove();
      shown.delete(name);
    }
  }
  for (const [name, part] of Object.entries(parts)) {
    if (!shown.has(name)) {
      shown.set(name, new Card(name));
      one(`#${kind}`).append(shown.get(name).root);
    }
    shown.get(name).show(part, factsOf(part, name));
  }
  one(`#${kind}`).classList.toggle("many", shown.size > MANY_CARDS);
}

function sourceFacts(source, holder) {
  const age = source.last_event_age;
  return joined(
    counted(source.events, "event"),
    age !== null && `the last ${age < 2 ? "just now" : `${span(age)} ago`}`,
    holder && `on ${holder}`,
    source.duplicates && counted(source.duplicates, "repeat"),
    source.malformed && `${count(source.malformed)} malformed`,
    source.reconnects && counted(source.reconnects, "reconnect"),
    source.gaps.length && counted(source.gaps.length, "gap"),
  );
}

function sinkFacts(sink) {
  return joined(
    `${count(sink.delivered)} delivered`,
    "clients" in sink && `${counted(sink.clients, "client")} on ${sink.path}`,
    sink.lag_seconds >= 1 && `oldest waits ${span(sink.lag_seconds)}`,
    sink.skipped && `${count(sink.skipped)} skipped`,
    sink.dead && `${count(sink.dead)} dead`,
    sink.from && `from ${sink.from.join(", ")}`,
  );
}

function showJournal({ journal, sources, sinks }) {
  const card = one("#journal");
  const total = (parts) => Object.values(parts).reduce((sum, part) => sum + part.rate, 0);
  card.dataset.state = journal.warning ? "paused" : journal.state;
  setText(one(".state", card), journal.warning && journal.state === "live" ? "filling" : journal.state);
  setText(one(".stored", card), count(journal.events));
  setText(one(".size", card), `${size(journal.bytes)} of ${size(journal.max_size)}`);
  setText(one(".in", card), brief(total(sources)));
  setText(one(".out", card), brief(total(sinks)));
  setText(one(".dropped", card), count(journal.dropped));
  one(".gauge i", card).style.width = `${Math.min(100, (100 * journal.bytes) / journal.max_size)}%`;
}

function showCluster(cluster) {
  const card = one("#cluster");
  card.hidden = !cluster;
  if (!cluster) return;
  card.dataset.state = cluster.state;
  setText(one(".state", card), cluster.state);
  setText(one(".facts", card), joined(`this is ${cluster.node}`, counted(cluster.takeovers, "takeover")));
  const chip = (node) => element("span", node === cluster.node ? "node here" : "node", node);
  one(".nodes", card).replaceChildren(...cluster.nodes.map(chip));
}

function drawWires() {
  const frame = one("#wires").getBoundingClientRect();
  const hub = one("#journal").getBoundingClientRect();
  const routes = [];
  for (const [kind, shown] of Object.entries(cards)) {
    const spread = Math.min(18, (hub.height - 48) / shown.size);
    [...shown.values()].forEach((card, index) => {
      const box = card.root.getBoundingClientRect();
      const atCard = box.top + box.height / 2 - frame.top;
      const atHub = hub.top + hub.height / 2 + (index - (shown.size - 1) / 2) * spread - frame.top;
      const [x1, y1, x2, y2] =
        kind === "sources"
          ? [box.right - frame.left, atCard, hub.left - frame.left, atHub]
          : [hub.right - frame.left, atHub, box.left - frame.left, atCard];
      const middle = (x1 + x2) / 2;
      routes.push([card, `M${x1},${y1}C${middle},${y1} ${middle},${y2} ${x2},${y2}`]);
    });
  }
  // Measuring and changing in turns would lay the page out once for each card.
  for (const [card, route] of routes) {
    for (const path of card.wire.children) path.setAttribute("d", route);
  }
}

function showFlow(status) {
  const holders = new Map(Object.entries(status.cluster?.holders ?? {}));
  showCards("sources", status.sources, (source, name) => sourceFacts(source, holders.get(name)));
  showCards("sinks", status.sinks, sinkFacts);
  showJournal(status);
  showCluster(status.cluster);
  one("#flow").classList.toggle("crowded", one(".many") !== null);
  drawWires();
}

// Without the daemon nothing is known to be live, and a trend must not bridge the silence.
function showFlowUnknown() {
  for (const each of document.querySelectorAll("#flow [data-state]")) {
    each.dataset.state = "unknown";
    each.classList.remove("flowing");
  }
  for (const pill of document.querySelectorAll("#flow .state")) setText(pill, "unknown");
  forgetTrends();
}

function forgetTrends() {
  for (const card of [...cards.sources.values(), ...cards.sinks.values()]) {
    card.rate.values = [];
    card.lag.values = [];
  }
}

new ResizeObserver(drawWires).observe(one("#flow"));

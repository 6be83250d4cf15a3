// What is wrong and what to do about it, and the dead letters.

const RECENT = 24 * 3600 * 1000;
const isRecent = (time) => Date.now() - new Date(time) < RECENT;

function nextStep(part, name) {
  if (part.retry_in !== null) return `Next attempt in ${span(Math.max(1, part.retry_in))}.`;
  return part.state === "failed" ? `Fix the cause, then run: relay restart ${name}` : "";
}

// Each is [state, who, what, detail].
function* problemsOf(status) {
  const { config, journal, cluster } = status;
  if (config.error) yield ["failed", "config", config.error, "The last good config keeps running."];
  for (const warning of config.warnings) yield ["stale", "config", warning, ""];
  if (journal.error) yield ["failed", "journal", journal.error, "Intake is paused."];
  if (journal.warning) yield ["stale", "journal", journal.warning, ""];
  for (const sink of Object.values(journal.removed_sinks)) yield ["stale", "journal", sink.warning, ""];
  if (cluster?.error) yield ["backoff", "cluster", cluster.error, ""];
  for (const kind of ["source", "sink"]) {
    for (const [name, part] of Object.entries(status[`${kind}s`])) {
      const what = part.error ?? (part.state === "stale" && "connected, but no events arrive");
      const state = part.state === "failed" ? "failed" : "stale";
      if (what) yield [state, `${kind} ${name}`, what, nextStep(part, name)];
    }
  }
  for (const [name, source] of Object.entries(status.sources)) {
    const gap = source.gaps.at(-1);
    const frame = source.malformed_frames.at(-1);
    if (gap && isRecent(gap.to)) {
      const when = `${moment(gap.from)} to ${moment(gap.to)}`;
      yield ["standby", `source ${name}`, `gap from ${when}`, gap.reason];
    }
    if (frame && isRecent(frame.time)) {
      const what = `malformed frame at ${moment(frame.time)}: ${frame.reason}`;
      yield ["standby", `source ${name}`, what, frame.frame];
    }
  }
}

function showProblems(status) {
  const problems = [...problemsOf(status)];
  const list = one("#problems ul");
  one("#problems").hidden = !problems.length;
  while (list.children.length > problems.length) list.lastChild.remove();
  while (list.children.length < problems.length) {
    list.append(element("li", "", ...["who", "what", "detail"].map((name) => element("p", name))));
  }
  problems.forEach(([state, ...texts], index) => {
    const row = list.children[index];
    row.dataset.state = state;
    texts.forEach((text, column) => setText(row.children[column], text));
  });
}

let shownLetters = "";

async function showDeadLetters(total) {
  const { letters } = total ? await ask("_relay/dead") : { letters: [] };
  one("#dead").hidden = !letters.length;
  const which = letters.length < total ? `The newest ${letters.length} of ${count(total)}. ` : "";
  setText(one("#dead .note"), `${which}See: relay dead --help`);
  const signature = letters.map((letter) => `${letter.id} ${letter.failed}`).join();
  if (signature === shownLetters) return;
  shownLetters = signature;
  one("#dead ul").replaceChildren(...letters.map(letterRow));
}

function letterRow({ sink, reason, failed, event }) {
  const row = element(
    "li",
    "",
    element("p", "who", `sink ${sink}`),
    element("p", "what", reason),
    element("p", "detail", joined(moment(failed), `seq ${event.seq}`, event.source, event.type, event.key)),
    highlighted(event.data),
  );
  row.dataset.state = "failed";
  return row;
}

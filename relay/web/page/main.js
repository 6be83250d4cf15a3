// Polling, the verdict in the header, and saying so when the daemon does not answer.

let lastAnswer = null;

function showVerdict(state, text) {
  one("#verdict").dataset.state = state;
  setText(one("#verdict"), text);
  document.title = state === "live" ? "relay" : `relay: ${text}`;
}

function verdictOf({ unready, config, journal, sources, sinks }) {
  const parts = [...Object.values(sources), ...Object.values(sinks)];
  const trouble = parts.some((part) => part.state === "failed") ? "failed" : "stale";
  if (unready.length) return [trouble, unready.length > 1 ? `${unready.length} parts not live` : unready[0]];
  if (config.error) return ["stale", "config refused"];
  if (journal.warning) return ["stale", "journal filling"];
  if (Object.values(sources).every((each) => each.state === "standby")) return ["standby", "on standby"];
  return ["live", Object.values(sources).some((each) => each.rate > 0) ? "flowing" : "live, and quiet"];
}

function showLost(error) {
  const refused = error.status === 401;
  const cause = refused
    ? "relay refuses this page's token. Open the page again with the current ?token=."
    : `relay does not answer${error.status ? ` (HTTP ${error.status})` : ""}. This page keeps trying.`;
  const since = lastAnswer ? ` The figures below are from ${moment(lastAnswer)}.` : "";
  setText(one("#lost"), cause + since);
  setText(one("#about"), "");
  showVerdict("failed", refused ? "token refused" : "no contact");
  showFlowUnknown();
}

function setLost(lost) {
  one("#lost").hidden = !lost;
  document.body.classList.toggle("lost", lost);
}

async function pollStatus() {
  let status;
  try {
    status = await ask("status");
  } catch (error) {
    setLost(true);
    showLost(error);
    return;
  }
  lastAnswer = Date.now();
  setLost(false);
  one("main").hidden = false;
  showVerdict(...verdictOf(status));
  setText(one("#about"), joined(`version ${status.version}`, `up ${span(status.uptime)}`));
  showFlow(status);
  showProblems(status);
  await showDeadLetters(status.journal.dead);
}

// A hidden tab costs the daemon nothing.
async function repeat(poll, interval) {
  for (;;) {
    if (!document.hidden) await poll().catch((error) => console.warn(error));
    await new Promise((resume) => setTimeout(resume, interval));
  }
}

document.addEventListener("visibilitychange", forgetTrends);

one("#theme").onclick = () => {
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  root.dataset.theme = (root.dataset.theme ?? system) === "dark" ? "light" : "dark";
};

repeat(pollStatus, 1000);
repeat(pollEvents, 400);

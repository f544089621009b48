// Chooses between the token prompt, the empty state and the fleet, and keeps the choice up to date.

import { latestOnly, token } from "./api.js";
import { openBattery, refreshBattery, setUpBattery } from "./battery.js";
import { refreshList, rewindList, setUpList } from "./list.js";
import { showOverview } from "./overview.js";
import { isNarrowed, scopeQuery, setUpScope, showScope } from "./scope.js";
import { byId, setText, showProblem } from "./text.js";

const REFRESH_MS = 2000;
const REST_PER_WORK = 5; // a large fleet is refreshed less often, so that watching it never slows the service much

const read = latestOnly();
let fleet = null;
let live = true;

function showOnly(view) {
  for (const id of ["sign-in", "empty", "fleet"]) byId(id).hidden = id !== view;
}

function showEmpty() {
  const url = new URL(".", location).href.replace(/\/$/, "");
  setText(byId("replay-command"), `cellgauge replay --url ${url}${token.get() ? " --token TOKEN" : ""}`);
  showOnly("empty");
}

function askForToken() {
  byId("refusal").hidden = !token.get();
  token.forget();
  byId("cell").close();
  showProblem(byId("problem"), null);
  showOnly("sign-in");
  byId("token").focus();
}

function showFailure(error) {
  if (error.status === 401) return askForToken();
  showProblem(byId("problem"), `${error.message}${fleet ? " These figures may be out of date." : ""}`);
  byId("live").classList.add("stale");
}

async function refresh() {
  const latest = await read(`v1/fleet?${scopeQuery()}`);
  if (!latest) return;
  fleet = latest;
  byId("live").classList.remove("stale");
  const refused = fleet.models.map((model) => model.refused).filter(Boolean).join(" ");
  showProblem(byId("problem"), refused && `The service kept its model. ${refused}`);
  if (!(fleet.cells || fleet.packs || isNarrowed())) return showEmpty();
  showOnly("fleet");
  showScope(fleet);
  showOverview(fleet);
  await Promise.all([refreshList(fleet), refreshBattery()]);
}

async function keepRefreshing() {
  const start = performance.now();
  if (live && !document.hidden && byId("sign-in").hidden) await refresh().catch(showFailure);
  setTimeout(keepRefreshing, Math.max(REFRESH_MS, REST_PER_WORK * Math.min(performance.now() - start, REFRESH_MS)));
}

byId("live").onclick = ({ target }) => {
  target.ariaPressed = live = !live;
  setText(target, live ? "Live" : "Paused");
};

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token.set(byId("token").value.trim());
  event.target.reset();
  refresh().catch(showFailure);
};

new ResizeObserver(() => byId("fleet").hidden || showOverview(fleet)).observe(byId("distribution"));
setUpScope({
  onChange: () => {
    rewindList();
    refresh().catch(showFailure);
  },
});
setUpList({ onChange: () => refreshList(fleet).catch(showFailure), onOpen: openBattery, onFailure: showFailure });
setUpBattery({ onChange: () => refresh().catch(showFailure) });
keepRefreshing();

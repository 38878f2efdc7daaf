// The live page: it asks for the status every second, and for more only when that has changed.

import {
  ask, byId, element, latestOnly, remark, showCharts, showIfChanged, tableRow,
} from "./parts.js";

const POLL_MS = 1000;
// Beside a running campaign, the page rests this many times as long as it took to draw.
// The first captures change the plots most, so the rest is shorter while they are few.
const REST = 100;
const longestRestMs = (captures) => (captures < 30 ? 5000 : 30000);

const form = byId("filter");
const pick = { hidden_schemes: [], hidden_values: {}, figure: "q_db" };
const order = { sort: "time", descending: true, start: 0, point: null };
const fields = { text: "", state: "", column: "", low: "", high: "" };
const defaults = structuredClone({ pick, order, fields });
const [askOverview, askCaptures] = ["overview", "captures"].map(latestOnly);
let [version, restUntil, pageRows, openFile, isRunLive, undecoded] = [null, 0, 0, null, false, 0];

// The choices stand in the address, so that a reload or a bookmark keeps them.

function keepChoices() {
  const column = fields.low === "" && fields.high === "" ? "" : fields.column;
  const hidden_values = Object.fromEntries(Object.entries(pick.hidden_values).filter(([, each]) => each.length));
  const changed = Object.entries({ pick: { ...pick, hidden_values }, order, fields: { ...fields, column } })
    .map(([name, each]) => [name, JSON.stringify(each)])
    .filter(([name, text]) => text !== JSON.stringify(defaults[name]));
  const query = changed.length ? `?${new URLSearchParams(changed)}` : "";
  if (query !== location.search) history.replaceState(null, "", `/${query}${location.hash}`);
}

function restoreChoices() {
  const query = new URLSearchParams(location.search);
  for (const [name, choices] of Object.entries({ pick, order, fields })) {
    try {
      const kept = JSON.parse(query.get(name)) ?? {};
      for (const key of Object.keys(choices)) choices[key] = kept[key] ?? choices[key];
    } catch {
      // A mangled address gives the defaults.
    }
  }
  showFields();
}

function showFields() {
  for (const [name, value] of Object.entries(fields)) form.elements[name].value = value;
}

const isLive = (run) => ["running", "waiting"].includes(run?.state);

function showTrouble(text) {
  Object.assign(byId("trouble"), { textContent: text ?? "", hidden: !text });
}

async function poll() {
  try {
    const resting = isRunLive && (Date.now() < restUntil || document.hidden);
    const status = await ask("status", resting ? { resting } : {});
    isRunLive = isLive(status.run);
    showStatus(status);
    showAdvice();
    if (status.version !== version && !(resting && isRunLive)) await update();
  } catch (error) {
    const isGone = error instanceof TypeError;
    const gone = "The viewer has ended, so this page no longer changes. It goes on by itself when " +
      "labdsp view, or the run with --view, is started again.";
    showTrouble(isGone ? gone : error.message);
    byId("run").hidden = isGone && isRunLive; // the run may have ended with it
  }
  setTimeout(poll, POLL_MS);
}

function duration(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return minutes < 90 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

function runInWords(run, exists) {
  if (!exists) return ["doubtful", "The folder does not exist yet. This page shows it as soon as it does."];
  if (!run) return ["aside", "No run has left its status in this folder."];
  const when = new Date(1000 * run.time).toLocaleString();
  const left = run.seconds_left === null ? "" : `, about ${duration(run.seconds_left)} left`;
  return {
    running: ["good", `Running${left}.`],
    waiting: ["doubtful", `Waiting for the operator: ${run.reason}`],
    finished: ["good", `The run finished at ${when}.`],
    stopped: ["bad", `The run stopped at ${when}: ${run.reason}`],
  }[run.state];
}

function showStatus({ title, captures, planned, run, exists, problem }) {
  const done = isLive(run) ? run.taken : captures;
  const count = planned ? `${done} of ${planned} captures` : `${done} captures`;
  const [className, textContent] = runInWords(run, exists);
  showTrouble(problem);
  showIfChanged(byId("title"), title, () => [title]);
  showIfChanged(byId("count"), count, () => [count]);
  showIfChanged(byId("run"), textContent, () => [textContent]);
  Object.assign(byId("run"), { className, hidden: false });
  document.title = `${title}: ${count}`;
  Object.assign(byId("progress"), { hidden: !planned, max: planned || 1, value: done });
  const said = run?.warnings ?? [];
  showIfChanged(byId("run-warnings"), said, () =>
    [...new Set(said)].map((text) => element("li", { className: "doubtful" }, `The run warned: ${text}`)));
}

async function update() {
  const [overview] = await Promise.all([askOverview({ pick }), updateList()]);
  if (!overview) return;
  const start = Date.now();
  version = overview.version;
  byId("simulated").hidden = !overview.simulated;
  const counts = Object.entries({ failed: 0, ...overview.states });
  const words = (state) => (state === "warning" ? "with warnings" : state);
  byId("states").textContent = counts.map(([state, n]) => `${n} ${words(state)}`).reverse().join(", ");
  showProblems(overview);
  showPicks(overview);
  showTables(overview.tables);
  undecoded = overview.states["not decoded"] ?? 0;
  showAdvice();
  showCharts(byId("charts"), overview.charts, { pick }, follow);
  const captures = counts.reduce((sum, [, n]) => sum + n, 0);
  restUntil = Date.now() + Math.min(REST * (Date.now() - start), longestRestMs(captures));
}

function showProblems({ failures, warnings, reasons, remarks }) {
  const item = (className, ...text) => element("li", { className }, ...text);
  const link = (file) => element("a", { href: `#${encodeURIComponent(file)}` }, file);
  showIfChanged(byId("problems"), [failures, warnings, reasons, remarks], () => [
    ...failures.map(([file, cause]) => item("bad", link(file), ` failed: ${cause}`)).reverse(),
    ...warnings.map(({ first_file, captures, text }) =>
      item("doubtful", link(first_file), captures > 1 ? ` and ${captures - 1} more` : "", `: ${text}`)),
    ...reasons.map(([reason, count]) => item("doubtful", `${count} left out: ${reason}`)),
    ...remarks.map((text) => item("doubtful", text)),
  ]);
}

function showAdvice() {
  byId("advice").hidden = isRunLive || !undecoded; // a run decodes its own captures
}

function showTables(tables) {
  showIfChanged(byId("tables"), tables, () => tables.map(({ title, rows: [header, ...rows] }) => {
    const lines = [tableRow(header, "th"), ...rows.map((row) => tableRow(row))];
    const table = element("table", {}, element("caption", {}, title), ...lines);
    return element("div", { className: "scroll" }, table);
  }));
}

function changePick() {
  keepChoices();
  update().catch((error) => showTrouble(error.message));
}

function showPicks({ schemes, figures, values }) {
  const group = (name, choices, hidden) => {
    const boxes = choices.map((value) => {
      const onchange = ({ target }) => {
        if (target.checked) hidden.splice(hidden.indexOf(value), 1);
        else hidden.push(value);
        changePick();
      };
      const box = { type: "checkbox", value, checked: !hidden.includes(value), onchange };
      return element("label", {}, element("input", box), value);
    });
    return element("fieldset", { hidden: !boxes.length }, element("legend", {}, name), ...boxes);
  };
  const merits = () => {
    const options = Object.entries(figures).map(([value, name]) =>
      element("option", { value, selected: value === pick.figure }, name));
    const onchange = ({ target }) => {
      pick.figure = target.value;
      changePick();
    };
    const select = element("select", { id: "figure", ariaLabel: "Figure of merit", onchange }, ...options);
    return element("fieldset", { hidden: options.length < 2 }, element("legend", {}, "Figure"), select);
  };
  showIfChanged(byId("picks"), [schemes, figures, values], () => [
    group("Schemes", schemes, pick.hidden_schemes),
    ...Object.entries(values).map(([name, each]) => group(name, each, (pick.hidden_values[name] ??= []))),
    merits(),
  ]);
}

// The list of captures.

async function updateList() {
  const { text, state, column, low, high } = fields;
  const ends = { low: low === "" ? null : Number(low), high: high === "" ? null : Number(high) };
  const page = await askCaptures({ pick, filter: { text, state, column, ...ends, ...order } });
  if (!page) return;
  [order.start, pageRows] = [page.start, page.step];
  if (page.numbers.length && !page.numbers.includes(column)) {
    // The range belonged to a column that is no longer on show, and the list has ignored it.
    Object.assign(fields, { column: page.numbers[0] }, column && { low: "", high: "" });
    if (column) showFields();
  }
  const options = page.numbers.map((name) => element("option", { value: name }, name));
  showIfChanged(form.elements.column, page.numbers, () => options);
  form.elements.column.value = fields.column;
  if (page.rows.length && !page.header.includes(order.sort) && order.sort !== defaults.order.sort) {
    return changeList({ sort: defaults.order.sort, descending: defaults.order.descending });
  }
  keepChoices();
  showIfChanged(byId("captures"), [page.header, page.rows, order], () => [
    element("thead", {}, element("tr", {}, ...page.header.map(heading))),
    element("tbody", {}, ...page.rows.map((row) => captureRow(row, page.header))),
  ]);
  markOpenRow();
  const end = page.start + page.rows.length;
  byId("only").textContent = order.point ? `only ${order.point}` : "";
  byId("matching").textContent = end ? `${page.start + 1} to ${end} of ${page.matching}` : "No captures";
  byId("earlier").disabled = page.start === 0;
  byId("later").disabled = end >= page.matching;
}

function changeList(changes) {
  Object.assign(order, { start: 0 }, changes);
  updateList().catch((error) => showTrouble(error.message));
}

function heading(name) {
  const isSorted = order.sort === name;
  const onclick = () => changeList({ sort: name, descending: isSorted && !order.descending });
  const ariaSort = isSorted ? (order.descending ? "descending" : "ascending") : "none";
  return element("th", { scope: "col", ariaSort, onclick }, element("button", {}, name));
}

function captureRow([file, ...cells], header) {
  const link = element("a", { href: `#${encodeURIComponent(file)}` }, file);
  const remarks = element("div", { title: cells.at(-1) }, cells.at(-1));
  const row = tableRow([link, ...cells.slice(0, -1), remarks]);
  row.cells[header.indexOf("point")]?.classList.add("words");
  return Object.assign(row, { file, onclick: () => follow({ file }) });
}

function markOpenRow() {
  for (const row of byId("captures").rows) row.classList.toggle("open", row.file === openFile);
}

// One capture. Its name is in the address, so it can be bookmarked, and Back returns from it.

function follow(target) {
  if (!target?.file) return;
  if (target.filter) {
    const { column, low, high, ...rest } = target.filter;
    Object.assign(fields, { text: "", state: "", low: low ?? "", high: high ?? "" }, column && { column });
    showFields();
    changeList({ descending: false, ...rest });
  }
  location.hash = encodeURIComponent(target.file);
}

function showSchemes(rows) {
  const lines = rows.map((row) => tableRow(row, row[0] === rows[0][0] ? "th" : "td"));
  byId("capture-schemes").replaceChildren(...lines);
  byId("capture-q").hidden = !rows[0]?.includes("Q (dB)");
}

async function showCapture() {
  const file = (openFile = decodeURIComponent(location.hash.slice(1)));
  const remarks = byId("capture-remarks");
  byId("capture").hidden = !file;
  byId("capture-name").textContent = file;
  markOpenRow();
  showSchemes([]);
  showCharts(byId("capture-charts"), []);
  byId("capture-facts").replaceChildren();
  if (!file) return;
  const decoding = remark("aside", "Decoding the capture for its plots.");
  remarks.replaceChildren(decoding);
  try {
    const decoded = ask("plots", { file });
    decoded.catch(() => {}); // it is reported below, after the facts
    const facts = await ask("facts", { file });
    if (!decoding.isConnected) return;
    showFacts(facts);
    const plots = await decoded;
    if (!decoding.isConnected) return;
    remarks.append(...plots.remarks.map((text) => remark("doubtful", text)));
    showSchemes(plots.schemes);
    showCharts(byId("capture-charts"), plots.charts, { file });
  } catch ({ message }) {
    const isNews = decoding.isConnected && !remarks.textContent.includes(message);
    if (isNews) remarks.append(remark("bad", message));
  }
  decoding.remove();
}

function showFacts({ simulated, problems, warnings, excluded, note, schemes, sections }) {
  byId("capture-simulated").hidden = !simulated;
  byId("capture-remarks").prepend(
    ...problems.map((text) => remark("bad", text)),
    ...warnings.map((text) => remark("doubtful", text)),
    ...(excluded ? [remark("doubtful", `Left out: ${excluded}`)] : []),
    ...(note ? [remark("aside", `Note: ${note}`)] : []),
  );
  showSchemes(schemes);
  const section = ([title, pairs]) => {
    const table = element("table", {}, ...pairs.map((pair) => tableRow(pair)));
    return element("details", { open: true }, element("summary", {}, title), table);
  };
  byId("capture-facts").replaceChildren(...Object.entries(sections).map(section));
}

form.oninput = ({ target }) => {
  fields[target.name] = target.value;
  changeList();
};
form.onsubmit = (event) => event.preventDefault();
form.onreset = (event) => {
  event.preventDefault();
  Object.assign(fields, defaults.fields, { column: fields.column });
  showFields();
  changeList({ point: null });
};
byId("earlier").onclick = () => changeList({ start: Math.max(order.start - pageRows, 0) });
byId("later").onclick = () => changeList({ start: order.start + pageRows });
byId("close").onclick = () => (location.hash = "");
window.onhashchange = () => {
  keepChoices(); // Back may have brought an address with earlier ones
  showCapture();
};
restoreChoices();
poll();
showCapture();

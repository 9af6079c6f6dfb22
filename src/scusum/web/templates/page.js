"use strict";
// The server draws the page. This fetches it every second and changes only what differs,
// so that a name being typed, a playing clip and whatever the operator is pointing at all stay as they are.

const IN_USE = ":is(:hover, :focus-within)";
const NEWS_MILLISECONDS = 10000;
const main = document.querySelector("main");
const lost = document.getElementById("lost");
const news = document.getElementById("news");
let newsTimer;
let requests = 0;

function patch(own, wanted) {
  if (own.nodeType !== Node.ELEMENT_NODE) {
    if (own.nodeValue !== wanted.nodeValue) own.nodeValue = wanted.nodeValue;
    return;
  }
  // The zone that is being drawn is the viewer's alone.
  if (own.hasAttribute("data-draft")) return;
  for (const { name } of [...own.attributes]) {
    if (name !== "open" && !wanted.hasAttribute(name)) own.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (own.getAttribute(name) !== value) own.setAttribute(name, value);
  }
  patchChildren(own, wanted);
}

function patchChildren(own, wanted) {
  const key = (node) => node.id || node.nodeName;
  const spare = new Map();
  for (const node of own.childNodes) spare.set(key(node), [...(spare.get(key(node)) ?? []), node]);
  const nodes = [...wanted.childNodes].map((node) => {
    const kept = spare.get(key(node))?.shift();
    if (kept) patch(kept, node);
    return kept ?? node;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  // An element that is moved loses the focus and any click that has begun, so the others move around one that is in use.
  let next = own.firstChild;
  for (const node of nodes) {
    const ahead = next?.compareDocumentPosition(node) === Node.DOCUMENT_POSITION_FOLLOWING;
    if (node === next || (ahead && node.matches?.(IN_USE))) next = node.nextSibling;
    else own.insertBefore(node, next);
  }
}

// Tiles are sorted by urgency, but the one under the pointer keeps its place in the grid.
function pinTile(wanted) {
  const own = main.querySelector(".tile:hover");
  const tile = own && wanted.getElementById(own.id);
  if (!tile) return;
  const grid = tile.parentNode;
  tile.remove();
  grid.insertBefore(tile, grid.children[[...own.parentNode.children].indexOf(own)] ?? null);
}

// What must not move, the most important first: what is under the pointer, has the focus, or could be tapped.
function anchors() {
  const touch = matchMedia("(hover: none)").matches;
  const found = [
    ...(touch ? [] : [...main.querySelectorAll(":hover")].reverse()),
    ...main.querySelectorAll(":focus-visible"),
    ...(touch ? main.querySelectorAll("[data-alarm]") : []),
  ];
  const boxes = found.map((element) => [element, element.getBoundingClientRect()]);
  return boxes.filter(([, box]) => box.bottom > 0 && box.top < innerHeight);
}

// Scrolls by as much as a change has moved the anchor. Where the page has no room for that, padding makes some.
function keepingStill(change) {
  const before = anchors();
  change();
  const [anchor, box] = before.find(([element]) => element.isConnected) ?? [];
  main.style.padding = "";
  if (!anchor) return;
  const top = anchor.getBoundingClientRect().top - box.top + scrollY;
  const lacking = top > 0 ? top + innerHeight - document.documentElement.offsetHeight : 0;
  main.style.padding = `${Math.max(-top, 0)}px 0 ${Math.max(lacking, 0)}px`;
  if (Math.abs(Math.max(top, 0) - scrollY) >= 1) scrollTo(scrollX, top);
}

function announce(text) {
  news.textContent = text;
  clearTimeout(newsTimer);
  newsTimer = setTimeout(() => (news.textContent = ""), NEWS_MILLISECONDS);
}

function show(html) {
  const wanted = Object.assign(document.createElement("template"), { innerHTML: html }).content;
  const head = wanted.getElementById("head").dataset;
  const more = head.alarms - document.getElementById("head").dataset.alarms - 1;
  if (more >= 0) announce(head.newest + (more ? `, and ${more} more` : ""));
  document.title = head.title;
  pinTile(wanted);
  keepingStill(() => patchChildren(main, wanted));
}

async function refresh() {
  const request = ++requests;
  const query = new URLSearchParams(location.search);
  for (const each of main.querySelectorAll(`[data-hold]${IN_USE}`)) query.append("hold", each.dataset.hold);
  try {
    const response = await fetch(`live?${query}`, { signal: AbortSignal.timeout(15000) });
    if (response.status === 401) return location.reload();
    if (!response.ok) throw new Error(response.statusText);
    const html = await response.text();
    // A slow answer must not take the place of a later one.
    if (request === requests) show(html);
    lost.hidden = true;
  } catch {
    lost.hidden = false;
    document.title = "No contact · scusum";
  }
}

async function keepFresh() {
  await refresh();
  setTimeout(keepFresh, document.hidden ? 15000 : 1000);
}

// Gives the reason if it was refused.
async function send(path, asked) {
  try {
    const headers = { "Content-Type": "application/json" };
    const response = await fetch(path, { method: "POST", headers, body: JSON.stringify(asked) });
    return response.ok ? "" : "Nothing was changed: " + (await response.text());
  } catch {
    return "Nothing was changed: scusum does not answer.";
  }
}

document.addEventListener("visibilitychange", refresh);
document.addEventListener("submit", async (event) => {
  const { alarm } = event.target.dataset;
  if (!alarm) return;
  event.preventDefault();
  if (event.submitter.ariaDisabled === "true") return;
  const asked = { alarm, ...Object.fromEntries(new FormData(event.target)), action: event.submitter.value };
  const refusal = await send("teach", asked);
  if (refusal) announce(refusal);
  await refresh();
});
keepFresh();

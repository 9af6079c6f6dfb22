"use strict";
// The server draws the page. This fetches it every second and changes only what differs,
// so that a name being typed, a playing clip and the scroll position all stay as they are.

const main = document.querySelector("main");
const lost = document.getElementById("lost");

function patch(own, wanted) {
  if (own.nodeType !== Node.ELEMENT_NODE) {
    if (own.nodeValue !== wanted.nodeValue) own.nodeValue = wanted.nodeValue;
    return;
  }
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
  // An element that is moved loses the focus, so only text and new elements move where that is enough.
  let next = own.firstChild;
  for (const node of nodes) {
    while (next && next !== node && node.isConnected && node.nodeType === Node.ELEMENT_NODE && next.nodeType !== Node.ELEMENT_NODE) {
      next = next.nextSibling;
    }
    if (node === next) next = next.nextSibling;
    else own.insertBefore(node, next);
  }
}

async function refresh() {
  try {
    const response = await fetch("live" + location.search, { signal: AbortSignal.timeout(15000) });
    if (response.status === 401) return location.reload();
    if (!response.ok) throw new Error(response.statusText);
    const wanted = document.createElement("template");
    wanted.innerHTML = await response.text();
    patchChildren(main, wanted.content);
    document.title = document.getElementById("head").dataset.title;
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

document.addEventListener("visibilitychange", refresh);
document.addEventListener("submit", async (event) => {
  const { alarm } = event.target.dataset;
  if (!alarm) return;
  event.preventDefault();
  const asked = { alarm, ...Object.fromEntries(new FormData(event.target)), action: event.submitter.value };
  try {
    const headers = { "Content-Type": "application/json" };
    const response = await fetch("teach", { method: "POST", headers, body: JSON.stringify(asked) });
    if (!response.ok) alert("Nothing was changed: " + (await response.text()));
  } catch {
    alert("Nothing was changed: scusum does not answer.");
  }
  await refresh();
});
keepFresh();

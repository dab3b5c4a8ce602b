// Polls for the two parts of the page, and only while it can be seen. The server escapes all that it sends.
"use strict";

const narrow = matchMedia("(max-width: 720px)");

function show(part, html) {
  const titleOf = (details) => details.querySelector("summary").textContent;
  const unfolded = new Set([...part.querySelectorAll("details[open]")].map(titleOf));
  const scrolled = [...part.querySelectorAll(".scroll")].map((table) => table.scrollLeft);
  part.innerHTML = html;
  for (const details of part.querySelectorAll("details")) details.open = unfolded.has(titleOf(details));
  part.querySelectorAll(".scroll").forEach((table, index) => (table.scrollLeft = scrolled[index] ?? 0));
}

async function follow(id, address, pauseMs, onAnswer = () => {}) {
  let shown = null;
  for (;;) {
    if (!document.hidden) {
      const html = await fetch(address())
        .then((response) => (response.ok ? response.text() : null))
        .catch(() => null);
      onAnswer(html !== null);
      if (html !== null && html !== shown) show(document.getElementById(id), (shown = html));
    }
    await new Promise((resume) => setTimeout(resume, pauseMs));
  }
}

follow("status", () => "status", 500, (answered) => (document.getElementById("offline").hidden = answered));
follow("views", () => (narrow.matches ? "views?narrow" : "views"), 1000);

// Reads a JSON answer that holds `estimates` piece by piece, so that a long one neither stalls the page nor
// has to fit in one string. None of the marks below can occur inside a string, where quotes are escaped.

const KEY = '"estimates":[';
const OPENING = `${KEY}{"t`; // an estimate begins with `type` or `target`
const CLOSING = '}],"summary":{';
const PIECE = 1 << 18;
const BUSY_MS = 10;

/**
 * Reads an answer with a list of estimates for each of its runs. `begin(states)` is called as each list opens, and
 * returns {take}, which is given its estimates some at a time. In the answer that is returned, that object stands in
 * place of the list.
 */
export async function readRuns(stream, begin) {
  const [reader, decoder, lists] = [stream.getReader(), new TextDecoder(), []];
  let [rest, text, open] = ["", "", false]; // `rest` is the answer without what has been taken
  function digest() {
    for (;;) {
      if (!open) {
        const start = text.indexOf(OPENING);
        if (start < 0) return;
        const head = text.slice(0, start);
        const states = head.lastIndexOf('{"states":[');
        lists.push(begin(states < 0 ? null : JSON.parse(`${head.slice(states, -1)}}`).states));
        [rest, text, open] = [
          `${rest}${head}"list":${lists.length - 1},${KEY}`,
          text.slice(start + KEY.length),
          true,
        ];
      }
      const close = text.indexOf(CLOSING);
      const boundary = text.startsWith('{"target"') ? ',{"target":' : ',{"type":"estimate"';
      const end = close < 0 ? text.lastIndexOf(boundary) : close + 1;
      if (end > 0) lists.at(-1).take(JSON.parse(`[${text.slice(0, end)}]`));
      if (close < 0) return (text = text.slice(end + 1));
      [text, open] = [text.slice(end), false];
    }
  }
  let rested = performance.now();
  for (let read; !(read = await reader.read()).done;) {
    for (let start = 0; start < read.value.length; start += PIECE) {
      text += decoder.decode(read.value.subarray(start, start + PIECE), { stream: true });
      digest();
      if (performance.now() - rested > BUSY_MS) {
        await yieldToBrowser();
        rested = performance.now();
      }
    }
  }
  const answer = JSON.parse(rest + text);
  for (const run of answer.targets ? Object.values(answer.targets) : [answer]) {
    const list = lists[run.list] ?? begin(run.states);
    list.take(run.estimates);
    run.estimates = list;
    delete run.list;
  }
  return answer;
}

/** Calls `take` with each list of estimates in the answer for one run. Returns the answer's other keys. */
export async function readEstimates(stream, take) {
  const { estimates: _, ...rest } = await readRuns(stream, () => ({ take }));
  return rest;
}

/** Let the browser draw. A timer would do, but is slowed to one a second in a hidden tab. */
function yieldToBrowser() {
  return new Promise((resolve) => {
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = () => resolve(port1.close());
    port2.postMessage(null);
  });
}

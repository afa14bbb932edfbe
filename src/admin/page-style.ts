import { html } from './html.ts';

export const STYLE = html`<style>
:root { color-scheme: light dark; --page: #f5f6f8; --card: #fff; --text: #1b1f24; --dim: #59636e; --line: #d8dde3;
  --good: #16753a; --warn: #935c00; --bad: #c0262d; --own: #1d5fb8; --others: #d08a2e }
@media (prefers-color-scheme: dark) {
  :root { --page: #0f1318; --card: #191f27; --text: #e6eaef; --dim: #9aa5b1; --line: #323b47;
    --good: #4cc573; --warn: #e5b040; --bad: #ff7d78; --own: #6aa9ff; --others: #b9772a }
}
body { margin: 0 auto; max-width: 54rem; padding: 1.5rem 1rem; font: 15px/1.5 system-ui, sans-serif;
  background: var(--page); color: var(--text); overflow-wrap: anywhere }
h1, h2, h3, p { margin: 0 }
header { padding: 1rem 1.25rem; border-radius: .6rem }
header, .error, .parts li { background: color-mix(in srgb, var(--tone) 9%, var(--card)) }
h1 { font-size: 1.9rem; color: var(--tone) }
header.down { --tone: #fff; background: #b3202a; color: #fff }
h1::before { content: ""; display: inline-block; width: .65em; height: .65em; margin-right: .4em; border-radius: 50%;
  background: var(--tone) }
.host, .drawn { font-size: .875rem }
.summary { margin: .25rem 0; font-size: 1.15rem }
.parts { display: flex; flex-wrap: wrap; gap: .5rem; margin: .75rem 0; padding: 0; list-style: none }
.parts li { flex: 1 0 6rem; padding: .45rem .75rem; border-radius: .6rem; border: 1px solid var(--line) }
.parts b { display: block }
.parts .degraded, .parts .down { --tone: var(--bad); border-color: var(--tone); box-shadow: 0 0 0 1px var(--tone) }
dl { display: grid; grid-template-columns: fit-content(45%) 1fr; margin: 1rem 0 0 }
dt, dd { margin: 0; padding: .3rem 0; border-top: 1px solid var(--line) }
dt { padding-right: 1.25rem; color: var(--dim) }
h2 { font-size: 1.15rem }
h3 { font-size: 1rem; margin-top: 1.25rem }
a { color: inherit }
section { margin: 1.25rem 0; padding: 1rem 1.25rem; background: var(--card); border: 1px solid var(--line);
  border-radius: .6rem }
section.notice, section.degraded, section.down { border-color: var(--tone); border-left-width: 6px }
section.notice h2, section.degraded h2, section.down h2 { color: var(--tone) }
.healthy, .success, .ok { --tone: var(--good) }
.unknown, .off { --tone: var(--dim) }
.degraded, .stopping, .failed, .notice { --tone: var(--warn) }
.down, .rejected, .failing { --tone: var(--bad) }
.dim, th { color: var(--dim); font-size: .875rem; font-weight: normal }
.bar { position: relative; height: .9rem; margin: .45rem 0; border-radius: .25rem; background: var(--line) }
.left { position: absolute; inset: 0 0 0 auto; border-radius: inherit; background: var(--tone) }
.mark { position: absolute; top: -.3rem; bottom: -.3rem; width: 3px; margin-left: -1px; background: var(--text) }
/* Shifted back by the same share of its own width, the label stays over the mark and inside the card. */
.next { position: relative; left: var(--at); translate: calc(-1 * var(--at)); width: fit-content; margin-top: .25rem }
.legend { display: flex; flex-wrap: wrap; gap: 0 1rem; justify-content: space-between }
.quota .bar { display: flex; overflow: hidden }
.quota .legend { justify-content: flex-start }
.legend i { display: inline-block; width: .7rem; height: .7rem; margin-right: .35rem; border-radius: .15rem; background: var(--line) }
.quota .own { background: var(--own) }
.quota .others { background: var(--others) }
.error { margin-top: .75rem; padding: .6rem .9rem; border-left: 4px solid var(--tone) }
.error p + p { margin-top: .35rem }
table { width: 100%; border-collapse: collapse; font-size: .875rem }
th, td { padding: .3rem .9rem .3rem 0; text-align: left; vertical-align: top; white-space: nowrap }
code { font-size: .8125rem; user-select: all }
.unit { display: none }
td { border-top: 1px solid var(--line) }
td b, dd b, .parts b { color: var(--tone) }
td.subsite { min-width: 4rem; white-space: normal }
td:last-child { width: 100%; padding-right: 0; white-space: normal }
@media (max-width: 42rem) {
  thead { display: none }
  tr { display: flex; flex-wrap: wrap; gap: 0 .7rem; padding: .4rem 0; border-top: 1px solid var(--line) }
  td { min-width: 0; padding: 0; border: 0; white-space: normal }
  .unit { display: inline }
}
</style>`;

/** Markup that is safe to send. Only the `html` tag makes it. */
class Html {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

export type { Html };

type Part = Html | Html[] | string | number | false | null;

/** A template tag that escapes everything put into it, except other templates. */
export function html(literals: TemplateStringsArray, ...parts: Part[]): Html {
  return new Html(String.raw({ raw: literals }, ...parts.map(render)));
}

function render(part: Part): string {
  if (part instanceof Html) return part.text;
  if (Array.isArray(part)) return part.map(render).join('');
  return part === false || part === null ? '' : String(part).replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`);
}

import { printable } from '../../agents/printable.js';

type Listener = (event: Event) => void;
/** `key` names an entry of a list. `onclick` and its kin are listeners. The rest are attributes. */
export type Props = Readonly<Record<string, string | number | boolean | null | undefined | Listener>>;

export interface View {
  readonly tag: string;
  readonly props: Props;
  readonly children: readonly Child[];
}
export type Child = View | string | false | null | undefined | readonly Child[];

export const h = (tag: string, props: Props = {}, ...children: Child[]): View => ({ tag, props, children });

const SVG = 'http://www.w3.org/2000/svg';
const drawn = new WeakMap<Node, { readonly key: string; readonly props: Props }>();

/** What has no key is known by its place, so a sibling that comes or goes does not disturb it. */
function flatten(children: readonly Child[], place = '', into = new Map<string, View | string>()) {
  for (const [index, child] of children.entries()) {
    if (!child) continue;
    if (typeof child === 'string') into.set(`${place}${index}`, child);
    else if (!('tag' in child)) flatten(child, `${place}${index}.`, into);
    else {
      const { key } = child.props;
      into.set(`${child.tag} ${place}${typeof key === 'string' ? `=${key}` : index}`, child);
    }
  }
  return into;
}

function setProps(element: Element, before: Props, after: Props): void {
  for (const name of Object.keys({ ...before, ...after })) {
    const [was, value] = [before[name], after[name]];
    if (name === 'key' || was === value) continue;
    if (typeof was === 'function') element.removeEventListener(name.slice(2), was);
    if (typeof value === 'function') element.addEventListener(name.slice(2), value);
    else if (value === false || value === null || value === undefined) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? '' : printable(String(value)));
  }
}

function create(view: View | string): ChildNode {
  if (typeof view === 'string') return document.createTextNode('');
  const { tag } = view;
  return tag === 'svg' || tag === 'path' ? document.createElementNS(SVG, tag) : document.createElement(tag);
}

function patch(parent: Element, children: readonly Child[]): void {
  const wanted = flatten(children);
  const existing = new Map<string, ChildNode>();
  for (const node of [...parent.childNodes]) {
    const key = drawn.get(node)?.key;
    if (key !== undefined && wanted.has(key)) existing.set(key, node);
    else node.remove();
  }
  let next = parent.firstChild;
  for (const [key, view] of wanted) {
    const node = existing.get(key) ?? create(view);
    if (typeof view === 'string') {
      // All text passes here, so no view can forget to escape.
      const text = printable(view);
      if (node.nodeValue !== text) node.nodeValue = text;
    } else if (node instanceof Element) {
      setProps(node, drawn.get(node)?.props ?? {}, view.props);
      patch(node, view.children);
    }
    drawn.set(node, { key, props: typeof view === 'string' ? {} : view.props });
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/** Changes only what differs, so that focus, selections, typed text, open details and scrolling all stay. */
export function draw(root: Element, children: readonly Child[]): void {
  const focused = document.activeElement;
  const heading = focused?.closest('section')?.querySelector('h2');
  patch(root, children);
  if (focused === document.activeElement) return;
  // An element loses the focus when it moves. If it has gone, the keyboard goes on from nearby.
  const heir = [focused, heading, root.querySelector('main')].find((each) => each?.isConnected);
  if (heir instanceof HTMLElement) heir.focus({ preventScroll: true });
}

/** The browser's files are imported as text, to be embedded. */
declare module "*/page/page.js" {
  const text: string;
  export default text;
}

declare module "*/page/page.css" {
  const text: string;
  export default text;
}

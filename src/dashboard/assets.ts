// scripts/build.js puts the bundled UI in their place. As text in the code, it survives a user's bundler.
declare const DASHBOARD_SCRIPT: string;
declare const DASHBOARD_STYLE: string;

export interface Content {
  type: string;
  body: string;
}

// Every address is only a query, so it is right under any path, with or without a slash at its end.
export const PAGE: Content = {
  type: 'text/html',
  body: `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>taskager</title>
<link rel="icon" href="?asset=icon">
<link rel="stylesheet" href="?asset=style">
<script defer src="?asset=script"></script>
</head>
<body><div id="app"></div><noscript>The dashboard needs JavaScript.</noscript></body>
</html>
`,
};

const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 24 24">
<rect width="24" height="24" rx="6" fill="#5459e8"/>
<path d="M6.5 7.5h7M6.5 12h11M6.5 16.5h4" stroke="#fff" stroke-width="2.4" stroke-linecap="round"/>
</svg>
`;

export const ASSETS = {
  script: { type: 'text/javascript', body: DASHBOARD_SCRIPT },
  style: { type: 'text/css', body: DASHBOARD_STYLE },
  icon: { type: 'image/svg+xml', body: ICON },
} satisfies Record<string, Content>;

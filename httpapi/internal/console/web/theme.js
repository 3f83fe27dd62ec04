const themes = ['system', 'light', 'dark'];

/** @returns {string} */
export const theme = () => localStorage.getItem('theme') ?? 'system';

/** @returns {void} */
export function nextTheme() {
  localStorage.setItem('theme', themes[(themes.indexOf(theme()) + 1) % themes.length]);
  document.documentElement.dataset.theme = theme();
}

document.documentElement.dataset.theme = theme();

"""From SBML to the text of a model: `document` -> `reading` (with `mathml`) -> `events` -> `text`."""

"""A source behind its manifests, which gives only the instances that they list.

- `backend` checks each request, and filters replies of instances and metadata. `search` filters searches.
- Pictures and bulk data do not say which instance they are from, so an archive is asked for them one listed
  instance at a time, after a survey (`backends/survey`). `methods` says what to ask for, and `joined` makes
  one reply of the answers. `parts` and `heads` check those answers.
- `rendering` serves one instance's picture, and `thumbnail` picks an instance.
- A folder selects the listed instances itself, and `shortage` finds out whether it lacks any.
"""

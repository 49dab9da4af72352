asyncapi: 3.0.0
info:
  title: Ballast
  version: '1'
  description: >-
    Ballast's NATS subjects. Events are CloudEvents 1.0 in structured JSON. A call that fails is answered with the headers
    Nats-Service-Error and Nats-Service-Error-Code, whose codes are those of the HTTP API.
defaultContentType: application/cloudevents+json

channels:
  submit:
    address: 'ballast.requests.submit'
    description: Takes requests, in order. The bare request is taken too
    messages:
      ballast.request.submit.v1: {$ref: '#/components/messages/ballast.request.submit.v1'}
  status:
    address: 'ballast.requests.status.{service}'
    description: Each change of state of a service's requests
    parameters: {service: {$ref: '#/components/parameters/token'}}
    messages:
      ballast.request.status.v1: {$ref: '#/components/messages/ballast.request.status.v1'}
  rejected:
    address: 'ballast.requests.rejected'
    description: Each submission that did not become a request
    messages:
      ballast.request.rejected.v1: {$ref: '#/components/messages/ballast.request.rejected.v1'}
  outcomes:
    address: 'ballast.outcomes.{service}'
    description: Takes call outcomes. Their bare data is taken too
    parameters: {service: {$ref: '#/components/parameters/token'}}
    messages:
      ballast.outcomes.summary.v1: {$ref: '#/components/messages/ballast.outcomes.summary.v1'}
      ballast.outcomes.call.v1: {$ref: '#/components/messages/ballast.outcomes.call.v1'}
  weights:
    address: 'ballast.weights.{service}'
    description: Each update of a service's nodes and weights
    parameters: {service: {$ref: '#/components/parameters/token'}}
    messages:
      ballast.weights.v1: {$ref: '#/components/messages/ballast.weights.v1'}
  commands:
    address: 'ballast.commands.{group}.{service}'
    description: From the worker to a group's agents
    parameters: {group: {$ref: '#/components/parameters/token'}, service: {$ref: '#/components/parameters/token'}}
    messages:
      ballast.agent.command.v1: {$ref: '#/components/messages/ballast.agent.command.v1'}
  reports:
    address: 'ballast.reports.{group}.{agent}'
    description: From an agent to the worker
    parameters: {group: {$ref: '#/components/parameters/token'}, agent: {$ref: '#/components/parameters/token'}}
    messages:
      ballast.agent.report.v1: {$ref: '#/components/messages/ballast.agent.report.v1'}
  joins:
    address: 'ballast.reports.{group}.{agent}.join'
    description: An agent has connected
    parameters: {group: {$ref: '#/components/parameters/token'}, agent: {$ref: '#/components/parameters/token'}}
    messages:
      ballast.agent.presence.v1: {$ref: '#/components/messages/ballast.agent.presence.v1'}
  probes:
    address: 'ballast.commands.{group}.probe.{request}'
    description: Asks a group's agents to run a health check on the upstreams that a request adds
    parameters: {group: {$ref: '#/components/parameters/token'}, request: {description: The request's sequence}}
    messages:
      ballast.agent.probe.v1: {$ref: '#/components/messages/ballast.agent.probe.v1'}
  probeReports:
    address: 'ballast.reports.{group}.{agent}.probe'
    description: An agent's results of a health check
    parameters: {group: {$ref: '#/components/parameters/token'}, agent: {$ref: '#/components/parameters/token'}}
    messages:
      ballast.agent.probe.report.v1: {$ref: '#/components/messages/ballast.agent.probe.report.v1'}
  comparisons:
    address: 'ballast.comparisons'
    description: From health-stats to the worker, while a request is rolled out
    messages:
      ballast.rollout.comparison.v1: {$ref: '#/components/messages/ballast.rollout.comparison.v1'}
  files:
    address: 'ballast.files.{group}'
    description: Asks one of a group's agents for a service's proxy configuration
    parameters: {group: {$ref: '#/components/parameters/token'}}
    messages:
      ballast.agent.files.query.v1: {$ref: '#/components/messages/ballast.agent.files.query.v1'}
  plans:
    address: 'ballast.plans'
    description: Asks the worker that leads what a request would change
    messages:
      ballast.store.request.v1: {$ref: '#/components/messages/ballast.store.request.v1'}
  statuses:
    address: 'ballast.statuses'
    description: Asks the worker that leads to publish the status of each unfinished request again
    messages:
      ballast.request.statuses.query.v1: {$ref: '#/components/messages/ballast.request.statuses.query.v1'}
  submitCall:
    address: 'ballast.calls.submit'
    description: Stores a request, and replies with its response. The bare request is taken too
    messages:
      ballast.request.submit.v1: {$ref: '#/components/messages/ballast.request.submit.v1'}
  statusCall:
    address: 'ballast.calls.status'
    description: Replies with where a request stands
    messages:
      id: {$ref: '#/components/messages/id'}
  cancelCall:
    address: 'ballast.calls.cancel'
    description: Cancels a request, and replies with where it stands
    messages:
      id: {$ref: '#/components/messages/id'}
  promoteCall:
    address: 'ballast.calls.promote'
    description: Skips the rest of a request's rollout, and replies with where the request stands
    messages:
      id: {$ref: '#/components/messages/id'}
  stateCall:
    address: 'ballast.calls.state'
    description: Replies with a service's committed state
    messages:
      id: {$ref: '#/components/messages/id'}
  servicesCall:
    address: 'ballast.calls.services'
    description: Replies with a page of the services. It takes no data for the first, and then each page's next
    messages:
      cursor: {$ref: '#/components/messages/cursor'}
  inbox:
    address: null
    description: The caller's own reply subject. Weights come here in answer to a direct get from their bucket
    messages:
      ballast.agent.files.v1: {$ref: '#/components/messages/ballast.agent.files.v1'}
      ballast.plan.v1: {$ref: '#/components/messages/ballast.plan.v1'}
      ballast.request.status.v1: {$ref: '#/components/messages/ballast.request.status.v1'}
      ballast.service.state.v1: {$ref: '#/components/messages/ballast.service.state.v1'}
      ballast.services.page.v1: {$ref: '#/components/messages/ballast.services.page.v1'}
      ballast.weights.v1: {$ref: '#/components/messages/ballast.weights.v1'}

operations:
  submit: {action: receive, channel: {$ref: '#/channels/submit'}}
  status: {action: send, channel: {$ref: '#/channels/status'}}
  rejected: {action: send, channel: {$ref: '#/channels/rejected'}}
  outcomes: {action: receive, channel: {$ref: '#/channels/outcomes'}}
  weights: {action: send, channel: {$ref: '#/channels/weights'}}
  commands: {action: send, channel: {$ref: '#/channels/commands'}}
  reports: {action: receive, channel: {$ref: '#/channels/reports'}}
  joins: {action: receive, channel: {$ref: '#/channels/joins'}}
  probes: {action: send, channel: {$ref: '#/channels/probes'}}
  probeReports: {action: receive, channel: {$ref: '#/channels/probeReports'}}
  comparisons: {action: send, channel: {$ref: '#/channels/comparisons'}}
  files:
    action: send
    channel: {$ref: '#/channels/files'}
    reply: {channel: {$ref: '#/channels/inbox'}, messages: [$ref: '#/channels/inbox/messages/ballast.agent.files.v1']}
  plans:
    action: receive
    channel: {$ref: '#/channels/plans'}
    reply: {channel: {$ref: '#/channels/inbox'}, messages: [$ref: '#/channels/inbox/messages/ballast.plan.v1']}
  statuses: {action: receive, channel: {$ref: '#/channels/statuses'}}
  submitCall:
    action: receive
    channel: {$ref: '#/channels/submitCall'}
    reply: {channel: {$ref: '#/channels/inbox'}, messages: [$ref: '#/channels/inbox/messages/ballast.request.status.v1']}
  statusCall:
    action: receive
    channel: {$ref: '#/channels/statusCall'}
    reply: {channel: {$ref: '#/channels/inbox'}, messages: [$ref: '#/channels/inbox/messages/ballast.request.status.v1']}
  cancelCall:
    action: receive
    channel: {$ref: '#/channels/cancelCall'}
    reply: {channel: {$ref: '#/channels/inbox'}, messages: [$ref: '#/channels/inbox/messages/ballast.request.status.v1']}
  promoteCall:
    action: receive
    channel: {$ref: '#/channels/promoteCall'}
    reply: {channel: {$ref: '#/channels/inbox'}, messages: [$ref: '#/channels/inbox/messages/ballast.request.status.v1']}
  stateCall:
    action: receive
    channel: {$ref: '#/channels/stateCall'}
    reply: {channel: {$ref: '#/channels/inbox'}, messages: [$ref: '#/channels/inbox/messages/ballast.service.state.v1']}
  servicesCall:
    action: receive
    channel: {$ref: '#/channels/servicesCall'}
    reply: {channel: {$ref: '#/channels/inbox'}, messages: [$ref: '#/channels/inbox/messages/ballast.services.page.v1']}

components:
  parameters:
    token:
      description: An id, in which each byte other than a letter, a digit, - or _ is = and two hex digits in upper case
  messages:
    id: {contentType: text/plain, payload: {type: string}}
    cursor: {contentType: text/plain, payload: {type: string}}
    ballast.agent.command.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.agent.command.v1'}}
    ballast.agent.files.query.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.agent.files.query.v1'}}
    ballast.agent.files.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.agent.files.v1'}}
    ballast.agent.presence.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.agent.presence.v1'}}
    ballast.agent.probe.report.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.agent.probe.report.v1'}}
    ballast.agent.probe.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.agent.probe.v1'}}
    ballast.agent.report.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.agent.report.v1'}}
    ballast.outcomes.call.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.outcomes.call.v1'}}
    ballast.outcomes.summary.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.outcomes.summary.v1'}}
    ballast.plan.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.plan.v1'}}
    ballast.request.rejected.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.request.rejected.v1'}}
    ballast.request.status.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.request.status.v1'}}
    ballast.request.statuses.query.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.request.statuses.query.v1'}}
    ballast.request.submit.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.request.submit.v1'}}
    ballast.rollout.comparison.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.rollout.comparison.v1'}}
    ballast.service.state.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.service.state.v1'}}
    ballast.services.page.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.services.page.v1'}}
    ballast.store.request.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.store.request.v1'}}
    ballast.weights.v1: {payload: {$ref: 'ballast.schema.json#/$defs/ballast.weights.v1'}}

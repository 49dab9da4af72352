package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/textfile"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// requestFlags is a request as apply and plan take it: in a file, or as flags.
type requestFlags struct {
	*console
	id, service            string
	paths, groups, domains []string
	add, remove            []string
	weight                 weightFlag
	only, skipRollout      bool
	options                optionFlags
}

var simpleFlags = []string{"service", "path", "group", "domain", "upstream", "weight", "remove", "only"}

func (c *console) newRequestFlags(command *cobra.Command) *requestFlags {
	f, flags := &requestFlags{console: c}, command.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.id, "id", "", "the request's `ID`, which makes it safe to repeat; by default the file's, or a new one")
	flags.StringVar(&f.service, "service", "", "the `SERVICE` to create or change, in place of a file")
	flags.StringArrayVar(&f.paths, "path", nil, "a `PATH` prefix that reaches it; repeat for more")
	flags.StringArrayVar(&f.groups, "group", nil, "the `GROUPS` of load balancers that serve it (default for a new service: default)")
	flags.StringArrayVar(&f.domains, "domain", nil, "the `DOMAINS` that it answers on, such as example.com or '*.example.com'; '' for any")
	flags.StringArrayVar(&f.add, "upstream", nil, "`ADDRESSES` to add, as host:port")
	f.weight.register(command, "each --upstream")
	flags.StringArrayVar(&f.remove, "remove", nil, "`ADDRESSES` to remove")
	flags.BoolVar(&f.only, "only", false, "remove every upstream that --upstream does not name")
	f.options = newOptionFlags(command)
	flags.BoolVar(&f.skipRollout, "skip-rollout", false, "make this one change at once; the health check still applies")
	command.Args = cobra.MaximumNArgs(1)
	_ = command.RegisterFlagCompletionFunc("service", c.completeServices)
	return f
}

// build returns the request and, if its id has been used, the status of the earlier request.
func (f *requestFlags) build(cmd *cobra.Command, args []string) (o submission, earlier lbr.Response, err error) {
	flagged := slices.IndexFunc(simpleFlags, cmd.Flags().Changed)
	generated := newID("apply")
	switch {
	case len(args) == 1 && flagged >= 0:
		err = fmt.Errorf("--%s cannot go with a file; put it in the file", simpleFlags[flagged])
	case len(args) == 1:
		o.Request, err = f.fromFile(cmd, args[0], generated)
	case f.service == "":
		err = fmt.Errorf("name a file, - for standard input, or a --service; `%s --help` has examples", cmd.CommandPath())
	}
	id := cmp.Or(f.id, o.ID, generated)
	if bad := parse.CheckID(id); err == nil && bad != nil {
		err = fmt.Errorf("the request's id %w", bad)
	}
	if err == nil && id != generated {
		earlier, err = f.api.request(cmd.Context(), id)
		if isNotFound(err) {
			err = nil
		}
	}
	if err == nil && len(args) == 0 {
		o, err = f.fromFlags(cmd.Context(), earlier.Request)
	}
	o.ID, o.NoRollout = id, o.NoRollout || f.skipRollout
	if err == nil {
		err = check(o.Request)
	}
	return o, earlier, err
}

func (f *requestFlags) fromFile(cmd *cobra.Command, name, defaultID string) (lbr.Request, error) {
	request, err := ReadRequest(cmd, name, defaultID)
	if err != nil {
		return request, err
	}
	if flag := f.options.given(); flag != "" && !mayDefine(&request) {
		return request, fmt.Errorf("--%s changes the service's definition, which the request in %s does not set", flag, name)
	}
	err = f.options.applyTo(&request.Service)
	return request, err
}

// base returns the state that the flags change. For a repeat, that is as the earlier request found it.
func (f *requestFlags) base(ctx context.Context, earlier *lbr.Request) (state lbr.ServiceState, tag plan.Condition, err error) {
	if earlier != nil && earlier.Service.ID == f.service {
		return lbr.ServiceState{Service: earlier.Service, Upstreams: slices.Concat(earlier.AddUpstreams, earlier.RemoveUpstreams, earlier.ReplaceUpstreams)}, "", nil
	}
	state, tag, err = f.api.taggedService(ctx, f.service)
	switch {
	case isNotFound(err) && len(f.paths) == 0:
		err = fmt.Errorf("there is no service %q yet, so it needs a --path, such as --path /%[1]s", f.service)
	case isNotFound(err):
		state.Service, err = lbr.Service{ID: f.service, Groups: []string{"default"}}, nil
	}
	return state, tag, err
}

// fromFlags starts from the stored definition, since a request replaces all of it.
func (f *requestFlags) fromFlags(ctx context.Context, earlier *lbr.Request) (o submission, err error) {
	if f.only && (len(f.add) == 0 || len(f.remove) > 0) {
		return o, errors.New("--only needs --upstream, and cannot go with --remove")
	}
	if f.weight.given && len(f.add) == 0 {
		return o, errors.New("--weight needs --upstream")
	}
	state, tag, err := f.base(ctx, earlier)
	if err != nil {
		return o, err
	}
	o.Service, o.condition = state.Service, tag
	if len(f.paths) > 0 {
		o.Service.BasePath, o.Service.AdditionalPaths = f.paths[0], f.paths[1:]
	}
	if len(f.groups) > 0 {
		o.Service.Groups = items(f.groups)
	}
	if len(f.domains) > 0 {
		o.Service.Domains = slices.DeleteFunc(items(f.domains), func(domain string) bool { return domain == "" })
	}
	if err := f.options.applyTo(&o.Service); err != nil {
		return o, err
	}
	if len(f.paths)+len(f.groups)+len(f.domains) == 0 && f.options.given() == "" {
		o.UpstreamUpdateOnly, o.condition = true, plan.Exists
	}

	if o.RemoveUpstreams, err = existingUpstreams(state, items(f.remove)); err != nil {
		return o, err
	}
	o.AddUpstreams = upstreamsAt(state, items(f.add))
	f.weight.applyTo(o.AddUpstreams)
	if f.only {
		o.AddUpstreams, o.ReplaceUpstreams = nil, o.AddUpstreams
	}
	if o.OnlyRemoves() && !o.UpstreamUpdateOnly {
		return o, errors.New("a request that only removes upstreams leaves the definition as it is; change that in a command of its own")
	}
	return o, nil
}

// items splits a repeated flag's values at commas. Unlike pflag, it keeps an empty item, so that validation refuses it.
func items(values []string) (all []string) {
	for _, value := range values {
		all = append(all, strings.Split(value, ",")...)
	}
	return all
}

// check refuses what the API would, so that a mistake leaves no request in the history.
func check(request lbr.Request) error {
	parsed, err := parse.Validate(request)
	if err == nil && parsed.Refusal != nil {
		err = errors.New(parsed.Refusal.Reason)
	}
	return err
}

// ReadRequest reads a request in JSON or YAML, from a file or, for "-", from standard
// input. It prints what was ignored. A request with no id of its own gets the default.
func ReadRequest(cmd *cobra.Command, name, defaultID string) (request lbr.Request, err error) {
	var data []byte
	if name == "-" {
		name = standardInput
		data, err = readUntilDone(cmd.Context(), cmd.InOrStdin(), limit.BodyBytes)
	} else {
		data, err = textfile.Read(name, limit.BodyBytes)
	}
	converted := err == nil && isYAML(name, data)
	if converted {
		data, err = textfile.YAMLToJSON(name, data)
	}
	if err != nil {
		return request, err
	}
	parsed, err := parse.RequestWithDefaultID(data, defaultID)
	if located, ok := errors.AsType[parse.PositionError](err); ok && converted {
		// The position is in the converted JSON, and not in the user's YAML.
		return request, fmt.Errorf("%s: %s", name, located.Problem)
	} else if err != nil {
		return request, fmt.Errorf("%s: %w", name, err)
	}
	for _, warning := range parsed.Warnings {
		newScreen(cmd.ErrOrStderr()).warn(name + ": " + warning)
	}
	if parsed.Refusal != nil {
		return request, fmt.Errorf("%s: %s", name, parsed.Refusal.Reason)
	}
	return parsed.Request, nil
}

// isYAML decides by the file's name, or else by the first character, in any encoding.
func isYAML(name string, data []byte) bool {
	switch strings.ToLower(filepath.Ext(name)) {
	case ".yaml", ".yml":
		return true
	case ".json":
		return false
	}
	const blanksAndMarks = " \t\r\n\x00\xEF\xBB\xBF\xFE\xFF"
	for _, first := range data {
		if strings.IndexByte(blanksAndMarks, first) < 0 {
			return first != '{' && first != '[' && first != '/'
		}
	}
	return false
}

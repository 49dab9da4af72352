package e2e

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/ballast-lb/ballast/internal/testenv"
)

const chromium = "chromium-headless-shell"

// browser is a headless Chromium with one tab. It fails its test if the page
// logs anything, throws, breaks its security policy or calls another origin.
type browser struct {
	t      *testing.T
	ctx    context.Context
	origin string

	mu     sync.Mutex
	urls   []string
	faults []string
	// excused holds texts of the failed calls that the test brings about.
	excused []string
}

func chromiumOptions(t *testing.T, more ...chromedp.ExecAllocatorOption) []chromedp.ExecAllocatorOption {
	t.Helper()
	// The sandbox needs rights that a container lacks, and the only page is our own.
	own := []chromedp.ExecAllocatorOption{chromedp.ExecPath(testenv.Program(t, chromium)), chromedp.NoSandbox, chromedp.DisableGPU}
	return slices.Concat(chromedp.DefaultExecAllocatorOptions[:], own, more)
}

// browse opens a path of the process's HTTP port.
func (p *process) browse(path string) *browser {
	t := p.t
	t.Helper()
	ctx, release := chromedp.NewExecAllocator(context.WithoutCancel(t.Context()), chromiumOptions(t, chromedp.WindowSize(1280, 900))...)
	t.Cleanup(release)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	b := &browser{t: t, ctx: ctx, origin: p.URL}
	if err := chromedp.Listen(ctx, b.note); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.audit)
	b.do(chromedp.Navigate(p.URL + path))
	return b
}

func (b *browser) note(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch event := event.(type) {
	case *network.EventRequestWillBeSent:
		b.urls = append(b.urls, event.Request.URL)
	case *log.EventEntryAdded:
		if event.Entry.Level != "verbose" {
			b.faults = append(b.faults, event.Entry.Text+" "+event.Entry.URL)
		}
	case *runtime.EventExceptionThrown:
		b.faults = append(b.faults, event.ExceptionDetails.Text+" "+event.ExceptionDetails.Exception.Description)
	case *runtime.EventConsoleAPICalled:
		b.faults = append(b.faults, fmt.Sprint("a call of console.", event.Type))
	}
}

func (b *browser) excuse(texts ...string) { b.excused = append(b.excused, texts...) }

func (b *browser) requested() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.urls)
}

func (b *browser) audit() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.urls) == 0 {
		b.t.Error("the browser told of no call at all")
	}
	for _, url := range b.urls {
		if !strings.HasPrefix(url, b.origin+"/") {
			b.t.Errorf("the page called %s", url)
		}
	}
	for _, fault := range b.faults {
		if !slices.ContainsFunc(b.excused, func(text string) bool { return strings.Contains(fault, text) }) {
			b.t.Errorf("the console has: %s", fault)
		}
	}
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testenv.Patience)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// press types keys, wherever the focus is.
func (b *browser) press(keys string) {
	b.t.Helper()
	for _, key := range keys {
		strokes := kb.Encode(key)
		// chromedp sends a key's text as an event of its own, which a page cannot prevent as it can a real key's.
		if len(strokes) == 3 {
			strokes[0].Text = strokes[1].Text
			strokes = slices.Delete(strokes, 1, 2)
		}
		for _, stroke := range strokes {
			b.do(chromedp.Func(func(ctx context.Context, _ *chromedp.Target) error {
				_, err := chromedp.Call(ctx, input.DispatchKeyEvent, *stroke)
				return err
			}))
		}
	}
}

// until waits for a JavaScript expression to give a text that passes the test.
func (b *browser) until(expression, want string, passes func(string) bool) (text string) {
	b.t.Helper()
	testenv.Eventually(b.t, func() (err error) {
		ctx, cancel := context.WithTimeout(b.ctx, testenv.Patience)
		defer cancel()
		text, err = chromedp.Run(ctx, chromedp.Evaluate[string]("String("+expression+")"))
		if err == nil && !passes(text) {
			err = fmt.Errorf("%s is %q, want %s", expression, text, want)
		}
		return err
	})
	return text
}

// is waits for a JavaScript expression to have a value.
func (b *browser) is(expression, want string) {
	b.t.Helper()
	b.until(expression, fmt.Sprintf("%q", want), func(text string) bool { return text == want })
}

// shows waits until what a selector finds has all these texts in sight.
func (b *browser) shows(selector string, texts ...string) {
	b.t.Helper()
	b.until(textOf(selector), fmt.Sprintf("%q in it", texts), func(shown string) bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(shown, text) })
	})
}

// click follows the first link or button that a selector finds, once there is one.
func (b *browser) click(selector string) {
	b.t.Helper()
	b.is(fmt.Sprintf("(document.querySelector(%q).click(), true)", selector), "true")
}

// textOf is an expression for the text of all that a selector finds, joined by commas.
func textOf(selector string) string {
	return fmt.Sprintf("[...document.querySelectorAll(%q)].map(e => e.innerText).join()", selector)
}

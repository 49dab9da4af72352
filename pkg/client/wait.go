package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// pollInterval limits the delay that a missed status event causes.
const pollInterval = time.Second

// Apply submits a request and waits for its end, through any outage, until ctx
// ends. The error is nil only for SUCCESS. Read the response's warnings: they
// say what was ignored, and what could not be confirmed.
//
// Its errors include [*UnsuccessfulError], [ErrUnreadable] and [ErrIDReused].
// After the error of ctx the request may still take effect.
func (c *Client) Apply(ctx context.Context, request lbr.Request) (lbr.Response, error) {
	first, err := retry(ctx, func() (status, error) { return c.submit(ctx, request) })
	if err != nil {
		return lbr.Response{}, err
	}
	last, err := c.follow(ctx, first)
	// A warning about a repeat comes only in the answer to that repeat.
	for _, warning := range first.Warnings {
		if !slices.Contains(last.Warnings, warning) {
			last.Warnings = append(last.Warnings, warning)
		}
	}
	return last, err
}

// Wait waits for the end of a request that has been stored, through any outage,
// until ctx ends. The error is nil only for SUCCESS.
//
// Its errors include [*UnsuccessfulError] and [ErrNotFound].
func (c *Client) Wait(ctx context.Context, requestID string) (lbr.Response, error) {
	first, err := c.pollStatus(ctx, requestID)
	if err != nil {
		return lbr.Response{}, err
	}
	return c.follow(ctx, first)
}

// follow returns the final response or, with an error, the latest.
func (c *Client) follow(ctx context.Context, first status) (lbr.Response, error) {
	latest := first.Response
	if latest.State.Final() {
		return latest, unlessSuccess(latest)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	subscription, err := c.conn.SubscribeSync(first.subject)
	if err != nil {
		return latest, fmt.Errorf("ballast: %w", err)
	}
	statuses := relay(ctx, subscription)
	// The first poll covers the time before the subscription.
	for poll := time.After(0); !latest.State.Final(); {
		select {
		case response, open := <-statuses:
			if !open {
				// The poll will return the cause.
				statuses, poll = nil, time.After(0)
			} else if response.RequestID == first.RequestID {
				latest = response
			}
		case <-poll:
			found, err := c.pollStatus(ctx, first.RequestID)
			if err != nil {
				return latest, err
			}
			latest, poll = found.Response, time.After(pollInterval)
		}
	}
	return latest, unlessSuccess(latest)
}

func unlessSuccess(final lbr.Response) error {
	if final.State != lbr.Success {
		return &UnsuccessfulError{Response: final}
	}
	return nil
}

func (c *Client) pollStatus(ctx context.Context, requestID string) (status, error) {
	return retry(ctx, func() (status, error) { return c.requestStatus(ctx, events.StatusCall, []byte(requestID)) })
}

// retry repeats a call while Ballast is unavailable. If ctx ends first, the error wraps both causes.
func retry(ctx context.Context, call func() (status, error)) (status, error) {
	var outage error
	delays := backoff.New(20*time.Millisecond, pollInterval)
	for {
		answer, err := call()
		if errors.Is(err, ErrUnavailable) {
			outage = err
			if err = delays.Wait(ctx); err == nil {
				continue
			}
		}
		if outage != nil && err != nil && errors.Is(err, ctx.Err()) {
			err = fmt.Errorf("%w (%w)", err, outage)
		}
		return answer, err
	}
}

<?php

// The extension reports much of its trouble as warnings.
set_error_handler(fn (int $level, string $message) => throw new ErrorException($message));

function same(mixed $got, mixed $wanted): void
{
    if ($got !== $wanted) {
        throw new AssertionError(sprintf('got %.500s, wanted %.500s', json_encode($got), json_encode($wanted)));
    }
}

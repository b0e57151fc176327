// Runs CUDA kernels on the CPU, for tests. Each CUDA thread of a block is a coroutine that yields at __syncthreads.
#include <ucontext.h>

#include <cmath>
#include <cstdlib>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

struct Index { unsigned x; };
static Index threadIdx, blockIdx;
static ucontext_t scheduler;
static std::vector<ucontext_t> contexts;
static std::function<void()> body;
static bool in_coroutine, ended;

static void __syncthreads() {
    if (!in_coroutine) std::abort();  // The block's first thread met no barrier, so this one must not either.
    swapcontext(&contexts[threadIdx.x], &scheduler);
}

static void run_thread() { body(); ended = true; }

static bool resume(unsigned thread) {
    threadIdx.x = thread, ended = false;
    swapcontext(&scheduler, &contexts[thread]);
    return ended;
}

static void run_block(unsigned threads) {
    const size_t stack = 1 << 15;
    static std::vector<char> stacks;
    stacks.resize(threads * stack), contexts.resize(threads);
    auto start = [&](unsigned thread) {
        getcontext(&contexts[thread]);
        contexts[thread].uc_stack = {&stacks[thread * stack], 0, stack};
        contexts[thread].uc_link = &scheduler;
        makecontext(&contexts[thread], run_thread, 0);
        return resume(thread);
    };
    // Odd blocks run their threads backwards, so that a missing barrier changes the result.
    auto nth = [&](unsigned place) { return blockIdx.x % 2 ? threads - 1 - place : place; };
    in_coroutine = true;
    if (start(nth(0))) {
        in_coroutine = false;
        for (unsigned place = 1; place < threads; ++place) threadIdx.x = nth(place), body();
        return;
    }
    for (unsigned place = 1; place < threads; ++place)
        if (start(nth(place))) std::abort();
    for (unsigned finished = 0; finished == 0;) {
        for (unsigned place = 0; place < threads; ++place) finished += resume(nth(place));
        if (finished != 0 && finished != threads) std::abort();  // Some threads skipped a barrier.
    }
}

template <class Type> std::string type_name() {
    if constexpr (std::is_pointer_v<Type>) return type_name<std::remove_cv_t<std::remove_pointer_t<Type>>>() + "*";
    else return (std::is_floating_point_v<Type> ? "float" : "int") + std::to_string(8 * sizeof(Type));
}

template <class... Types> const char* signature_of(void (*)(Types...)) {
    static std::string names = ((type_name<Types>() + " ") + ...);
    return names.c_str();
}

template <class... Types> void launch_of(void (*kernel)(Types...), unsigned blocks, unsigned threads, void** arguments) {
    body = [=] {
        [&]<size_t... Place>(std::index_sequence<Place...>) {
            kernel(*static_cast<Types*>(arguments[Place])...);
        }(std::index_sequence_for<Types...>{});
    };
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) run_block(threads);
}

#define EXPORT(kernel)                                                  \
    extern "C" const char* signature() { return signature_of(kernel); } \
    extern "C" void launch(unsigned blocks, unsigned threads, void** arguments) { launch_of(kernel, blocks, threads, arguments); }
